"""Ranking, mostly without sorting.

In turn, a sort is slow and cannot join the kernel. Side by side, it is several launches.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.arrays import IN_RANGE
from jaxevo._core.stated_slopes import in_place_of
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.indexing import add_at, greatest_at, put, put_row, take
from jaxevo.fast.layouts import ALL_PAIRS, by_layout
from jaxevo.fast.pairs import order_of_numbers, ranks_of_numbers
from jaxevo.fast.running import running

_COUNTED = 4096  # in turn, beyond this many a sort costs less than comparing all pairs
_LANES = 32  # XLA splits a longer reduction into windows, slow to compile and to run
_FEW = 32  # up to here, ties are cheaper to settle in the comparison than afterwards
_IN_ONE_LAUNCH = 64  # side by side, up to here a second launch costs more than it saves


def _comparable(values: Array) -> Array:
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"values has shape {values.shape}; give a vector, and use jax.vmap for rows."
        )
    is_float = jnp.issubdtype(values.dtype, jnp.floating)
    return jnp.where(jnp.isnan(values), jnp.inf, values) if is_float else values


def _ahead(other: Array, own: Array, earlier: Array) -> Array:
    """Whether `other` comes before `own`: by value, else by position."""
    return jnp.where(earlier, other <= own, other < own)


def _next_free(first: Array, labels: Array) -> Array:
    """A place for each item in turn: those of one label count up from its entry in `first`."""

    def place(free: Array, label: Array) -> tuple[Array, Array]:
        at = compute_once(take(free, label))
        return put_row(free, label, at + 1), at

    return lax.scan(place, first, labels.astype(np.uint32))[1]


def _sorted(*keys: Array) -> Array:
    return lax.sort((*keys, lax.iota(np.int32, len(keys[0]))), num_keys=len(keys))[-1]


def _ranks_by_sorting(values: Array) -> Array:
    index = lax.iota(np.int32, len(values))
    spent, ordered = lax.sort((values, index), num_keys=1)
    # The ranks overwrite the sorted values, if those can hold them: that saves filling an array.
    room = spent if spent.dtype.itemsize >= 4 and len(index) <= 2**24 else index
    placed = room.at[ordered].set(index.astype(room.dtype), unique_indices=True, **IN_RANGE)
    return placed.astype(np.int32)


def _ranks_by_pairs(
    values: Array, first: Array | int, count: int, labels: Array | None = None
) -> Array:
    def own(array: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)[:, None]

    earlier = lax.iota(np.int32, len(values))[None] < first + lax.iota(np.int32, count)[:, None]
    ahead = _ahead(values[None], own(values), earlier)
    if labels is not None:
        ahead = jnp.where(labels[None] == own(labels), ahead, labels[None] < own(labels))
    return jnp.sum(ahead, axis=1, dtype=np.int32)


def _digits(values: Array, labels: Array | None = None) -> list[Array]:
    """The digits of up to 2^12 distinct numbers, each made of a label, a value and a position."""
    keys = sortable(values)
    keys = keys if keys.dtype.itemsize >= 4 else keys.astype(np.int32)
    top, *rest = ((keys >> bit).astype(np.int32) for bit in range(8 * keys.itemsize - 16, -1, -16))
    *middle, last = (each & 0xFFFF for each in rest)
    top = top if labels is None else (labels.astype(np.int32) << 16) + top
    return [top, *middle, last << 12 | lax.iota(np.int32, len(keys))]


def order_by_pairs(values: Array, labels: Array | None = None) -> Array:
    """`order`, or `order_in_groups`, for a few hundred at most and in the side-by-side form."""
    count = len(values)
    if count > _IN_ONE_LAUNCH:
        return order_of_numbers(_digits(values, labels))
    return greatest_at(count, _ranks_by_pairs(values, 0, count, labels), lax.iota(np.int32, count))


def _order_at_once(values: Array, labels: Array | None = None) -> Array:
    if len(values) > ALL_PAIRS:
        return _sorted(values) if labels is None else _sorted(labels, values)
    return order_by_pairs(values, labels)


def count_less(values: Array) -> Array:
    """For each value, how many are less, in the in-turn form: one comparison for each pair."""

    # Whole vectors of values against eight others at a time, with counts as wide as the values:
    # a loop's tail, a pass for each other and narrowing each comparison all cost as much again.
    values = values.astype(np.int32) if values.dtype == bool else values
    last = np.inf if jnp.issubdtype(values.dtype, jnp.floating) else np.iinfo(values.dtype).max
    padded = compute_once(
        jnp.pad(values, (0, -len(values) % 8), constant_values=values.dtype.type(last))
    )
    zeros = jnp.zeros(len(padded), np.int64 if values.dtype.itemsize == 8 else np.int32)

    def count_in(total: Array, others: Array) -> tuple[Array, None]:
        return sum(((other < padded).astype(total.dtype) for other in others), total), None

    return lax.scan(count_in, zeros, padded.reshape(-1, 8))[0][: len(values)].astype(np.int32)


@jax.jit
def ranks(values: Array) -> Array:
    """Each value's place in ascending order, ties by position. NaN counts as +inf.

    >>> ranks(jnp.array([5.0, 1.0, 3.0])).tolist()
    [2, 0, 1]
    """
    values = compute_once(_comparable(values))
    index = lax.iota(np.int32, len(values))

    def in_turn() -> Array:
        if len(values) <= _FEW:
            return ranks_among(values, len(values), index)
        if len(values) > _COUNTED:
            return _ranks_by_sorting(values)
        return _next_free(index, count_less(values))  # equal values share out their places

    def side_by_side() -> Array:
        if _IN_ONE_LAUNCH < len(values) <= ALL_PAIRS:
            return ranks_of_numbers(_digits(values))
        return ranks_from(values, 0, len(values))

    return by_layout(in_turn=in_turn, side_by_side=side_by_side)


def ranks_from(values: Array, first: Array | int, count: int) -> Array:
    """`count` of the `ranks` from the index `first` on, in the side-by-side form."""
    if count <= ALL_PAIRS:
        return _ranks_by_pairs(values, first, count)
    return lax.dynamic_slice_in_dim(_ranks_by_sorting(values), first, count)


def ranks_among(values: Array, count: Array | int, index: Array) -> Array:
    """The `ranks` of those at `index` among the first `count` values, in the in-turn form."""
    own = compute_once(take(values, index))

    def count_if_ahead(other: Array, total: Array) -> Array:
        return total + _ahead(take(values, other), own, other < index).astype(np.int32)

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), count_if_ahead, jnp.zeros_like(index))


@jax.jit
def order(values: Array) -> Array:
    """The indices that put the values in the order of `ranks`.

    >>> order(jnp.array([5.0, 1.0, 3.0])).tolist()
    [1, 2, 0]
    """
    values = _comparable(values)

    def in_turn() -> Array:
        index = lax.iota(np.int32, len(values))
        return _sorted(values) if len(index) > _COUNTED else put(index, ranks(values), index)

    return by_layout(in_turn=in_turn, side_by_side=lambda: _order_at_once(values))


@jax.jit
def grouped(labels: Array) -> Array:
    """`order` for labels from 0 to their number."""

    def by_counting() -> Array:
        sizes = add_at(jnp.zeros(len(labels) + 1, np.int32), labels, jnp.ones_like(labels))
        places = _next_free(running(jnp.add, sizes) - sizes, labels)
        return put(labels, places, lax.iota(np.int32, len(labels)))

    return by_layout(in_turn=by_counting, side_by_side=lambda: order(labels))


@jax.jit
def order_in_groups(labels: Array, values: Array) -> Array:
    """The order by `labels`, which suit `grouped`, and by `values` within each."""

    def in_turn() -> Array:
        by_value = order(values)
        return compute_once(take(by_value, grouped(compute_once(take(labels, by_value)))))

    return by_layout(in_turn=in_turn, side_by_side=lambda: _order_at_once(values, labels))


def sortable(values: Array) -> Array:
    """Integers in the order of `values`, none of which may be NaN."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values if values.dtype.itemsize >= 4 else values.astype(np.int32)
    as_int = np.dtype(f"int{8 * values.dtype.itemsize}")
    magnitude = lax.bitcast_convert_type(jnp.abs(values), as_int)
    return jnp.where(values < 0, -magnitude, magnitude)


def _least_in_each_lane(keys: Array) -> tuple[Array, Array]:
    """With `keys` laid out in rows of `_LANES`, each column's least and its first index."""
    rows = math.ceil(len(keys) / _LANES)
    keys = jnp.pad(
        keys,
        (0, rows * _LANES - len(keys)),
        constant_values=keys.dtype.type(np.iinfo(keys.dtype).max),
    )
    keys, lane = compute_once(keys).reshape(rows, _LANES), lax.iota(np.int32, _LANES)

    def keep_lesser(row: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        least, index = found
        new = take(keys, row)
        return jnp.minimum(new, least), jnp.where(new < least, row * _LANES + lane, index)

    return lax.fori_loop(jnp.int32(1), jnp.int32(rows), keep_lesser, (keys[0], lane))


@jax.jit
def index_of_min(values: Array) -> Array:
    """The first index of the least value. NaN counts as +inf.

    >>> int(index_of_min(jnp.array([jnp.nan, 1.0, 1.0])))
    1
    """
    values = _comparable(values)
    if len(values) == 1:
        return jnp.int32(0)

    def in_turn() -> Array:
        # Two integer reductions vectorise, whereas XLA's own argmin is a serial chain of branches.
        keys, index = sortable(values), lax.iota(np.int32, len(values))
        few = len(keys) <= _LANES
        keys, index = (compute_once(keys), index) if few else _least_in_each_lane(keys)
        return jnp.min(jnp.where(keys == jnp.min(keys), index, np.iinfo(np.int32).max))

    return by_layout(in_turn=in_turn, side_by_side=lambda: lax.argmin(values, 0, np.int32))


def _looked_up(values: Array, others: Array) -> tuple[Array, Array]:
    index = index_of_min(values)
    return index, take(others, index)


def _carried_along(values: Array, others: Array) -> tuple[Array, Array]:
    """`_looked_up` in one reduction, which saves a launch but which JAX cannot differentiate."""

    def lesser(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        is_a = _ahead(a[0], b[0], a[1] < b[1])
        return tuple(jnp.where(is_a, *pair) for pair in zip(a, b, strict=True))

    last = np.array(np.inf, values.dtype), np.int32(len(values)), np.zeros((), others.dtype)
    return lax.reduce((values, lax.iota(np.int32, len(values)), others), last, lesser, [0])[1:]


def index_of_min_with(values: Array, others: Array) -> tuple[Array, Array]:
    """`index_of_min` of floats, none of which may be NaN, and the entry of `others` there."""
    return by_layout(
        in_turn=lambda: _looked_up(values, others),
        side_by_side=lambda: in_place_of(_looked_up, _carried_along, values, others),
    )


def least(values: Array) -> Array:
    """The least value. None may be NaN."""
    return by_layout(
        in_turn=lambda: take(values, index_of_min(values)), side_by_side=lambda: jnp.min(values)
    )


def index_of_max(values: Array) -> Array:
    """The first index of the greatest value. NaN counts as -inf.

    >>> int(index_of_max(jnp.array([jnp.nan, 1.0, 1.0])))
    1
    """
    return index_of_min(-values if jnp.issubdtype(values.dtype, jnp.floating) else ~values)


@jax.jit
def search_sorted(ordered: Array, values: Array) -> Array:
    """For each value, the first index at which `ordered` is at least as large, else the last."""
    last, rounds = len(ordered) - 1, (len(ordered) - 1).bit_length()

    def by_halving() -> Array:
        def halve(done: Array, below: Array) -> Array:
            probe = below + (jnp.int32(1) << (rounds - 1 - done))
            return jnp.where(take(ordered, jnp.minimum(probe - 1, last)) < values, probe, below)

        start = jnp.zeros(values.shape, np.int32)
        return jnp.minimum(lax.fori_loop(jnp.int32(0), jnp.int32(rounds), halve, start), last)

    return by_layout(
        in_turn=by_halving, side_by_side=lambda: jnp.minimum(_count_below(ordered, values), last)
    )


def _count_below(ordered: Array, values: Array) -> Array:
    """Each halving would be a launch, so find the row of `_LANES` first and then count in it."""
    if len(ordered) <= ALL_PAIRS:
        return jnp.sum(ordered[None] < values[:, None], axis=1, dtype=np.int32)
    row = _count_below(ordered[_LANES - 1 :: _LANES], values)[:, None]
    places = _LANES * row + lax.iota(np.int32, _LANES)[None]
    below = take(ordered, jnp.minimum(places, len(ordered) - 1)) < values[:, None]
    # Each lane also counts its place in the rows before: an addition afterwards would be a launch.
    return jnp.sum(row + (below & (places < len(ordered))).astype(np.int32), axis=1, dtype=np.int32)


def centred_ranks(values: Array) -> Array:
    """From -1/2 for the least to 1/2. Equal values share their mean. None may be NaN."""

    def by_ranks() -> Array:
        return ranks(values) + ranks(values[::-1])[::-1] - (len(values) - 1)

    def by_pairs() -> Array:
        own, other = values[:, None], values[None]
        return jnp.sum(
            (own > other).astype(np.int32) - (own < other).astype(np.int32), axis=1, dtype=np.int32
        )

    balance = by_layout(
        in_turn=by_ranks, side_by_side=by_pairs if len(values) <= ALL_PAIRS else by_ranks
    )
    return balance.astype(values.dtype) / (2 * (len(values) - 1))
