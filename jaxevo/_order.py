"""Ranking without sorting, which on CPU is slow and cannot join a kernel."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._xla import once, put, take

_PAIRWISE_LIMIT = 1024  # beyond this, comparing all pairs costs more than a sort


@jax.jit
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
        ahead = jnp.where(
            index[:, None] < index[None], column <= values[None], column < values[None]
        )
        return jnp.sum(ahead, axis=0, dtype=np.int32)

    values = once(values)
    return lax.platform_dependent(cpu=on_cpu, default=all_at_once)


def order(values: Array) -> Array:
    """The indices that sort `values`, ties by position."""
    index = lax.iota(np.int32, len(values))
    return put(index, ranks(values), index)


def _sortable(values: Array) -> Array:
    """Integers in the order of `values`, none of which may be NaN."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values.astype(np.int32)
    as_int = np.dtype(f"int{8 * values.dtype.itemsize}")
    magnitude = lax.bitcast_convert_type(jnp.abs(values), as_int)
    return jnp.where(values < 0, -magnitude, magnitude)


@jax.jit
def argmin(values: Array) -> Array:
    """The first index of the least value. No value may be NaN.

    Two integer reductions vectorise, whereas XLA's own argmin is a serial chain of branches.
    """
    if len(values) == 1:
        return jnp.int32(0)
    # XLA splits a reduction over more than 32 elements of one axis into a slow windowed form.
    digits = max(1, math.ceil(math.log(len(values), 32) - 1e-9))
    shape = (math.ceil(len(values) / 32 ** (digits - 1)), *(32,) * (digits - 1))
    keys = _sortable(values)
    spare = math.prod(shape) - len(values) if digits > 1 else 0
    keys = jnp.pad(keys, (0, spare), constant_values=np.iinfo(keys.dtype).max)
    keys = once(keys).reshape(shape)
    index = lax.iota(np.int32, keys.size).reshape(shape)
    return jnp.min(jnp.where(keys == jnp.min(keys), index, keys.size))


def argmax(values: Array) -> Array:
    """The first index of the greatest value. No value may be NaN."""
    return argmin(~values if values.dtype == bool else -values)


@jax.jit
def search(ordered: Array, values: Array) -> Array:
    """For each value, the first index at which `ordered` is at least as large, else the last."""
    last, rounds = len(ordered) - 1, (len(ordered) - 1).bit_length()

    def halve(done: Array, below: Array) -> Array:
        probe = below + (jnp.int32(1) << (rounds - 1 - done))
        return jnp.where(take(ordered, jnp.minimum(probe - 1, last)) < values, probe, below)

    start = jnp.zeros(values.shape, np.int32)
    return jnp.minimum(lax.fori_loop(jnp.int32(0), jnp.int32(rounds), halve, start), last)
