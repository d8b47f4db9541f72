"""Matrix products and Cholesky factors, in full precision.

In turn, small ones are plain loops, which fit the kernel. Side by side they are the device's own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast.control import in_any_run, repeat, update_in_place_if
from jaxevo.fast.fusion import compute_once, launch_once
from jaxevo.fast.indexing import put_row, take, take_at
from jaxevo.fast.layouts import by_layout

_SMALL = 48  # variables up to which the loops beat a library call
_WORTH_A_WAIT = 3  # the period of a factor, from which those that are spared repay a host wait


def product(a: Array, b: Array) -> Array:
    """`a @ b` by the device's library, in either layout."""
    return jnp.matmul(a, b, precision="highest")


def _pace(width: int) -> tuple[int, int]:
    """How many rows of that `width` to add in one pass, and to what multiple to widen them.

    LLVM unrolls a short pass that adds one row, and then vectorises none of it. With five rows
    and no tail it is five times as fast, and the order of each sum is the same.
    """
    return (5, 8) if width >= 8 else (1, 1)


def _in_groups(rows: Array, count: int, lanes: int) -> Array:
    """`rows` in groups of `count`, and widened to a multiple of `lanes`. Zeros fill up."""
    rows = jnp.pad(rows, ((0, -len(rows) % count), (0, -rows.shape[1] % lanes)))
    return rows.reshape(len(rows) // count, count, rows.shape[1])


@jax.jit
def outer_sum(a: Array, b: Array) -> Array:
    """`a.T @ b` in full precision: the sum of the outer products of the rows.

    >>> outer_sum(jnp.ones((3, 1)), jnp.ones((3, 2))).tolist()
    [[3.0, 3.0]]
    """
    if a.ndim != 2 or b.ndim != 2 or len(a) != len(b):
        raise ValueError(
            f"a and b have shapes {a.shape} and {b.shape}; give matrices with as many rows."
        )
    a, b = (each.astype(jnp.result_type(a, b)) for each in (a, b))

    def library() -> Array:
        return product(a.T, b)

    def loop() -> Array:
        terms, lanes = _pace(b.shape[1]) if a.shape[1] > 1 else (1, 1)
        groups = _in_groups(a, terms, 1), _in_groups(b, terms, lanes)

        def add(total: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
            return sum((x[:, None] * y[None] for x, y in zip(*rows, strict=True)), total), None

        zeros = jnp.zeros([each.shape[2] for each in groups], a.dtype)
        return lax.scan(add, zeros, compute_once(groups))[0][:, : b.shape[1]]

    small = b.shape[1] <= _SMALL or a.shape[1] == 1
    return by_layout(in_turn=loop, side_by_side=library) if small else library()


def weighted_sum(weights: Array, rows: Array) -> Array:
    """`weights @ rows`."""
    return by_layout(
        in_turn=lambda: outer_sum(weights[:, None], rows)[0],
        side_by_side=lambda: jnp.sum(weights[:, None] * rows, axis=0),
    )


def weighted_squares(weights: Array, rows: Array) -> Array:
    """The weighted sum of each row's outer product with itself.

    Side by side, a product would store the weighted rows and its result. For a few short rows,
    a plain sum joins the launch that uses it.
    """

    def as_a_product() -> Array:
        return outer_sum(weights[:, None] * rows, rows)

    def plain() -> Array:
        return jnp.sum(rows[:, :, None] * rows[:, None] * weights[:, None, None], axis=0)

    is_small = max(rows.shape) <= _SMALL
    return by_layout(in_turn=as_a_product, side_by_side=plain) if is_small else as_a_product()


def scaled(number: Array, row: Array, rows: Array) -> Array:
    """`number * row * rows`. Side by side, the small product would be a launch of its own."""
    return by_layout(
        in_turn=lambda: number * row * rows, side_by_side=lambda: number * (row * rows)
    )


def row_sums(rows: Array) -> Array:
    """The sum of each row."""
    return by_layout(
        in_turn=lambda: outer_sum(rows.T, jnp.ones((rows.shape[1], 1), rows.dtype))[:, 0],
        side_by_side=lambda: jnp.sum(rows, axis=1),
    )


def diagonal_of(matrix: Array) -> Array:
    return take_at(matrix, (lax.iota(np.int32, len(matrix)),) * 2)


@jax.jit
def cholesky(matrix: Array) -> Array:
    """The upper triangular R with `R.T @ R == matrix`; it holds NaN if there is none.

    >>> cholesky(jnp.array([[4.0, 2.0], [2.0, 2.0]])).tolist()
    [[2.0, 1.0], [0.0, 1.0]]
    """
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or matrix.dtype.kind != "f":
        raise ValueError(
            f"matrix is {matrix.dtype} of shape {matrix.shape}; give a square one of floats."
        )

    def library() -> Array:
        # The library works by columns, so these transposes of a symmetric matrix cost nothing.
        return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T

    def loop() -> Array:
        n, (terms, lanes) = len(matrix), _pace(len(matrix))
        wide = compute_once(lax.collapse(_in_groups(matrix, terms, lanes), 0, 2))
        column = lax.iota(np.int32, wide.shape[1])

        def next_row(j: Array, factor: Array) -> Array:
            def eliminate(group: Array, row: Array) -> Array:
                for k in (group * terms + i for i in range(terms)):  # rows from j on are still 0
                    row -= take_at(factor, (k, j)) * take(factor, k)
                return row

            groups = lax.div(j + terms - 1, np.int32(terms))
            row = repeat(groups, eliminate, take(wide, j), most=len(wide) // terms)
            row = jnp.where(column >= j, row / jnp.sqrt(take(row, j)), 0)
            return put_row(factor, j, compute_once(row))

        return repeat(jnp.int32(n), next_row, jnp.zeros_like(wide), most=n)[:n, :n]

    return by_layout(in_turn=loop, side_by_side=library) if len(matrix) <= _SMALL else library()


def solve_positive(matrix: Array, right: Array) -> Array:
    """x with `matrix @ x == right`, for a positive definite `matrix`."""
    factor, n = cholesky(_padded(matrix)), len(right)

    def library() -> Array:
        return jax.scipy.linalg.cho_solve((factor, False), right)

    def substituted(rows: Array, right: Array, backward: bool) -> Array:
        def eliminate(x: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            j, row = step
            known = compute_once(take(x, j) / take(row, j))
            return jnp.where(lax.iota(np.int32, n) == j, known, x - known * row), None

        return lax.scan(eliminate, right, (lax.iota(np.int32, n), rows), reverse=backward)[0]

    def loop() -> Array:
        return substituted(factor.T, substituted(factor, right, False), True)

    return by_layout(in_turn=loop, side_by_side=library) if n <= _SMALL else library()


def _padded(matrix: Array) -> Array:
    """A little on the diagonal keeps rounding from making the matrix indefinite."""
    return matrix * (1 + 4 * np.finfo(matrix.dtype).eps * jnp.eye(len(matrix), dtype=matrix.dtype))


def with_factor(matrix: Array, due: Array, period: int, old: Array) -> tuple[Array, Array]:
    """A covariance `matrix`, with its `cholesky` factor if that is `due`, and else the `old` one.

    It is due at one in each `period` of the matrix's changes.
    """

    def in_turn() -> tuple[Array, Array]:
        stored = compute_once(matrix)
        padded = _padded(stored)
        return stored, update_in_place_if(due, lambda _: cholesky(padded), old)

    def always() -> tuple[Array, Array]:
        stored, padded = launch_once((matrix, _padded(matrix)))  # the library overwrites its input
        new = cholesky(padded)
        # With a period of 1, a factor that is not due comes out as it was, and need not be read.
        return stored, new if period == 1 else jnp.where(due, new, old)

    def if_any_is_due() -> tuple[Array, Array]:
        stored = launch_once(matrix)
        new = lambda: jnp.where(due, cholesky(_padded(stored)), old)  # noqa: E731
        return stored, lax.cond(in_any_run(due), new, lambda: old)

    return by_layout(
        in_turn=in_turn, side_by_side=always if period < _WORTH_A_WAIT else if_any_is_due
    )
