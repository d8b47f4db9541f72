"""Small matrix products and Cholesky factors, as plain loops that fit a CPU kernel."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._xla import once, put_row, take

_SMALL = 48  # variables up to which the loops beat a library call


@jax.jit
def outer_sum(a: Array, b: Array) -> Array:
    """`a.T @ b` in full precision: the sum of the outer products of the rows."""

    def library() -> Array:
        return jnp.matmul(a.T, b, precision="highest")

    def loop() -> Array:
        def add(total: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
            return total + rows[0][:, None] * rows[1][None], None

        return lax.scan(add, jnp.zeros((a.shape[1], b.shape[1]), a.dtype), once((a, b)))[0]

    small = b.shape[1] <= _SMALL or a.shape[1] == 1
    return lax.platform_dependent(cpu=loop, default=library) if small else library()


@jax.jit
def cholesky(matrix: Array) -> Array:
    """The upper triangular R with `R.T @ R == matrix`; it holds NaN if there is none."""

    def library() -> Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False).T

    def loop() -> Array:
        column = lax.iota(np.int32, len(matrix))

        def next_row(j: Array, factor: Array) -> Array:
            def eliminate(k: Array, row: Array) -> Array:
                return row - take(factor, (k, j)) * take(factor, k)

            row = lax.fori_loop(jnp.int32(0), j, eliminate, take(matrix, j))
            return put_row(factor, j, once(jnp.where(column >= j, row / jnp.sqrt(take(row, j)), 0)))

        return lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), next_row, jnp.zeros_like(matrix))

    return lax.platform_dependent(cpu=loop, default=library) if len(matrix) <= _SMALL else library()
