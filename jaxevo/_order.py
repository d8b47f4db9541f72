"""Ranking without sorting, which on CPU is slow and cannot join a kernel."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._xla import once, put

_PAIRWISE_LIMIT = 1024  # beyond this, comparing all pairs costs more than a sort


def ranks(values: Array) -> Array:
    """Each value's place in ascending order, ties by position. No value may be NaN."""
    count = len(values)
    index = lax.iota(np.int32, count)
    if count > _PAIRWISE_LIMIT:
        return jnp.zeros_like(index).at[jnp.argsort(values)].set(index)

    def count_if_ahead(total: Array, other: tuple[Array, Array]) -> tuple[Array, None]:
        value, position = other
        ahead = jnp.where(position < index, value <= values, value < values)
        return total + ahead.astype(np.int32), None

    def on_cpu() -> Array:
        return lax.scan(count_if_ahead, jnp.zeros_like(index), (values, index))[0]

    def all_at_once() -> Array:
        column = values[:, None]
        ahead = jnp.where(index[:, None] < index[None], column <= values[None], column < values[None])
        return jnp.sum(ahead, axis=0, dtype=np.int32)

    values = once(values)
    return lax.platform_dependent(cpu=on_cpu, default=all_at_once)


def order(values: Array) -> Array:
    """The indices that sort `values`, ties by position."""
    index = lax.iota(np.int32, len(values))
    return put(index, ranks(values), index)


def argmin(values: Array) -> Array:
    """The first index of the least value, as int32 whatever JAX's default."""
    return lax.argmin(values, 0, np.int32)


def argmax(values: Array) -> Array:
    """The first index of the greatest value, as int32 whatever JAX's default."""
    return lax.argmax(values, 0, np.int32)
