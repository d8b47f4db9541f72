"""Ranking without sorting, which on CPU is slow and cannot join a kernel."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._running import running
from jaxevo._xla import add_at, once, put, put_row, take

# Beyond these, comparing all pairs costs more than a sort: on CPU, and on an accelerator.
_PAIRWISE_LIMIT, _WIDE_LIMIT = 4096, 1024
_LANES = 32  # XLA splits a longer reduction into windows, slow to compile and to run
_FEW = 32  # up to here, ties are cheaper to settle in the comparison than afterwards


def _ahead(other: Array, own: Array, earlier: Array) -> Array:
    """Whether `other` comes before `own`: by value, else by position."""
    return jnp.where(earlier, other <= own, other < own)


def _next_free(first: Array, labels: Array) -> Array:
    """A place for each item in turn: those of one label count up from its entry in `first`."""

    def place(free: Array, label: Array) -> tuple[Array, Array]:
        at = once(take(free, label))
        return put_row(free, label, at + 1), at

    return lax.scan(place, first, labels.astype(np.uint32))[1]


def _sorted(values: Array) -> Array:
    return lax.sort((values, lax.iota(np.int32, len(values))), num_keys=1)[1]


@jax.jit
def ranks(values: Array) -> Array:
    """Each value's place in ascending order, ties by position. None may be NaN."""
    index, values = lax.iota(np.int32, len(values)), once(values)

    def by_sorting() -> Array:
        return jnp.zeros_like(index).at[_sorted(values)].set(index)

    def all_at_once() -> Array:
        ahead = _ahead(values[:, None], values[None], index[:, None] < index[None])
        return jnp.sum(ahead, axis=0, dtype=np.int32)

    def by_counting() -> Array:
        def count_if_less(total: Array, other: Array) -> tuple[Array, None]:
            return total + (other < values).astype(np.int32), None

        # One comparison for each pair. Equal values get the same count, and then share it out.
        return _next_free(index, lax.scan(count_if_less, 0 * index, values, unroll=4)[0])

    on_cpu = by_counting if len(index) <= _PAIRWISE_LIMIT else by_sorting
    return lax.platform_dependent(
        cpu=(lambda: _count_ahead(values, len(index))) if len(index) <= _FEW else on_cpu,
        default=all_at_once if len(index) <= _WIDE_LIMIT else by_sorting,
    )


def ranks_of_first(values: Array, count: Array) -> Array:
    """`ranks` among the first `count` values, at a cost that follows it. The rest stay put."""
    index = lax.iota(np.int32, len(values))
    return lax.platform_dependent(
        cpu=lambda: jnp.where(index < count, _count_ahead(values, count), index),
        default=lambda: ranks(jnp.where(index < count, values, jnp.inf)),
    )


def _count_ahead(values: Array, count: Any) -> Array:
    """For each value, how many of the first `count` come before it."""
    index = lax.iota(np.int32, len(values))

    def count_if_ahead(other: Array, total: Array) -> Array:
        return total + _ahead(take(values, other), values, other < index).astype(np.int32)

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), count_if_ahead, jnp.zeros_like(index))


def order(values: Array) -> Array:
    """The indices that put the values in the order of `ranks`."""
    index = lax.iota(np.int32, len(values))
    return _sorted(values) if len(index) > _PAIRWISE_LIMIT else put(index, ranks(values), index)


def grouped(labels: Array) -> Array:
    """`order` for labels from 0 to their number, by a counting sort."""

    def on_cpu() -> Array:
        sizes = add_at(jnp.zeros(len(labels) + 1, np.int32), labels, jnp.ones_like(labels))
        places = _next_free(running(jnp.add, sizes) - sizes, labels)
        return put(labels, places, lax.iota(np.int32, len(labels)))

    return lax.platform_dependent(cpu=on_cpu, default=lambda: order(labels))


def order_in_groups(labels: Array, values: Array) -> Array:
    """The order by `labels`, which suit `grouped`, and by `values` within each."""
    by_value = order(values)
    return once(take(by_value, grouped(once(take(labels, by_value)))))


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


def _least_in_each_lane(keys: Array) -> tuple[Array, Array]:
    """With `keys` laid out in rows of `_LANES`, each column's least and its first index."""
    rows = math.ceil(len(keys) / _LANES)
    keys = jnp.pad(keys, (0, rows * _LANES - len(keys)), constant_values=np.iinfo(keys.dtype).max)
    keys, lane = once(keys).reshape(rows, _LANES), lax.iota(np.int32, _LANES)

    def keep_lesser(row: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        least, index = found
        new = take(keys, row)
        return jnp.minimum(new, least), jnp.where(new < least, row * _LANES + lane, index)

    return lax.fori_loop(jnp.int32(1), jnp.int32(rows), keep_lesser, (keys[0], lane))


@jax.jit
def argmin(values: Array) -> Array:
    """The first index of the least value. No value may be NaN.

    Two integer reductions vectorise, whereas XLA's own argmin is a serial chain of branches.
    """
    if len(values) == 1:
        return jnp.int32(0)

    def first_least(keys: Array, index: Array) -> Array:
        return jnp.min(jnp.where(keys == jnp.min(keys), index, np.iinfo(np.int32).max))

    keys, index = sortable(values), lax.iota(np.int32, len(values))
    if len(keys) <= _LANES:
        return first_least(once(keys), index)
    return lax.platform_dependent(
        cpu=lambda: first_least(*_least_in_each_lane(keys)),
        default=lambda: first_least(keys, index),
    )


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
