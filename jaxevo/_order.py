"""Ranking without sorting, which on CPU is slow and cannot join a kernel."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._xla import add_at, once, put, put_row, running, take

_PAIRWISE_LIMIT = 1024  # beyond this, comparing all pairs costs more than a sort


def _ahead(others: Sequence[Array], own: Sequence[Array], earlier: Array) -> Array:
    """Whether the `others` come before `own`, by the first key that differs, else by position."""
    ahead = jnp.where(earlier, others[-1] <= own[-1], others[-1] < own[-1])
    for other, mine in zip(others[-2::-1], own[-2::-1], strict=True):
        ahead = (other < mine) | ((other == mine) & ahead)
    return ahead


@jax.jit
def ranks(*keys: Array) -> Array:
    """Each item's place in ascending order of the keys, ties by position. No key may be NaN."""
    index = lax.iota(np.int32, len(keys[0]))
    if len(index) > _PAIRWISE_LIMIT:
        return jnp.zeros_like(index).at[order(*keys)].set(index)
    keys = once(keys)

    def count_if_ahead(total: Array, other: tuple[Any, Array]) -> tuple[Array, None]:
        return total + _ahead(other[0], keys, other[1] < index).astype(np.int32), None

    def on_cpu() -> Array:
        return lax.scan(count_if_ahead, jnp.zeros_like(index), (keys, index), unroll=4)[0]

    def all_at_once() -> Array:
        columns, rows = [key[:, None] for key in keys], [key[None] for key in keys]
        return jnp.sum(_ahead(columns, rows, index[:, None] < index[None]), axis=0, dtype=np.int32)

    return lax.platform_dependent(cpu=on_cpu, default=all_at_once)


def ranks_of_first(values: Array, count: Array) -> Array:
    """`ranks` among the first `count` values, at a cost that follows it. The rest stay put."""
    index = lax.iota(np.int32, len(values))

    def count_if_ahead(other: Array, total: Array) -> Array:
        return total + _ahead([take(values, other)], [values], other < index).astype(np.int32)

    def on_cpu() -> Array:
        ahead = lax.fori_loop(jnp.int32(0), count, count_if_ahead, jnp.zeros_like(index))
        return jnp.where(index < count, ahead, index)

    return lax.platform_dependent(
        cpu=on_cpu, default=lambda: ranks(jnp.where(index < count, values, jnp.inf))
    )


def order(*keys: Array) -> Array:
    """The indices that put the items in the order of `ranks`."""
    index = lax.iota(np.int32, len(keys[0]))
    if len(index) > _PAIRWISE_LIMIT:
        return lax.sort((*keys, index), num_keys=len(keys))[-1]
    return put(index, ranks(*keys), index)


def grouped(labels: Array) -> Array:
    """`order` for labels from 0 to their number, by a counting sort."""

    def on_cpu() -> Array:
        sizes = add_at(jnp.zeros(len(labels) + 1, np.int32), labels, jnp.ones_like(labels))

        def place(free: Array, label: Array) -> tuple[Array, Array]:
            at = once(take(free, label))
            return put_row(free, label, at + 1), at

        places = lax.scan(place, running(jnp.add, sizes) - sizes, labels)[1]
        return put(labels, places, lax.iota(np.int32, len(labels)))

    return lax.platform_dependent(cpu=on_cpu, default=lambda: order(labels))


def compact(mask: Array) -> tuple[Array, Array]:
    """The indices where `mask` holds, then zeros; and each one's place there, else `len(mask)`."""
    place = once(jnp.where(mask, running(jnp.add, mask.astype(np.int32)) - 1, len(mask)))
    rows = put(jnp.zeros(len(mask) + 1, np.int32), place, lax.iota(np.int32, len(mask)))
    return rows[:-1], place


def sortable(values: Array) -> Array:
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
    keys = sortable(values)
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
