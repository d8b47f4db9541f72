"""Pareto fronts and the gaps within them: by sorted order, or side by side by pairs."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast.columns import Columns, at, columns_of, each, in_all, in_any, total
from jaxevo.fast.control import in_any_run
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.indexing import compact, put, take
from jaxevo.fast.layouts import ALL_PAIRS, IN_TURN, by_layout, current_layout
from jaxevo.fast.pairs import as_set, overlap, related_sets
from jaxevo.fast.ranking import (
    count_less,
    grouped,
    order,
    order_by_pairs,
    order_in_groups,
    sortable,
)
from jaxevo.fast.running import running

T = TypeVar("T")


def _pairs_if_few(count: int, by_pairs: Callable[[], T], by_order: Callable[[], T]) -> T:
    """Side by side, a few points are best compared all with all."""
    return by_layout(
        in_turn=by_order, side_by_side=by_pairs if count <= 2 * ALL_PAIRS else by_order
    )


def _peel(
    peel_one: Callable[[Array, T], tuple[Array, T]], carried: T, count: int, needed: int
) -> Array:
    """Number the fronts that `peel_one(left, carried)` finds, until `needed` points have one."""

    def step(carry: tuple[Array, Array, Array, T]) -> tuple[Array, Array, Array, T]:
        fronts, left, _, carried = carry
        in_front, carried = peel_one(left, carried)
        left = left & ~in_front
        return fronts + left.astype(np.int32), left, jnp.sum(left, dtype=np.int32), carried

    first = jnp.zeros(count, np.int32), jnp.ones(count, bool), jnp.int32(count), carried
    return lax.while_loop(lambda carry: carry[2] > count - needed, step, first)[0]


def extents(ordered: Array) -> tuple[Array, Array]:
    """For each of some sorted values, the indices of the first and the last that equal it."""
    index, changes = lax.iota(np.int32, len(ordered)), ordered[1:] != ordered[:-1]
    starts = jnp.where(jnp.append(True, changes), index, 0)
    ends = jnp.where(jnp.append(changes, True), index, len(ordered) - 1)
    return running(jnp.maximum, starts), running(jnp.minimum, ends, reverse=True)


def _fronts_of_two(first: Array, second: Array, needed: int) -> tuple[Array, Array]:
    """The order of the first objective, in which a front is the running minimum of the second.

    Returns that order, and the fronts in it.
    """
    count, never, by_first = len(first), np.iinfo(second.dtype).max, order(first)
    first, second = compute_once(take((first, second), by_first))
    start, end = extents(first)

    def peel_one(left: Array, _: None) -> tuple[Array, None]:
        # A point must beat all with a lower first objective, and match the best with an equal one.
        least = running(jnp.minimum, jnp.where(left, second, never))
        before = jnp.where(start > 0, take(least, jnp.maximum(start - 1, 0)), never)
        return compute_once(left & (second < before) & (second == take(least, end))), None

    return by_first, _peel(peel_one, None, count, needed)


def _beats(these: Columns, those: Columns) -> Array:
    """Whether `these` points dominate `those`. Both are by objective."""
    return in_all(jnp.less_equal, these, those) & in_any(jnp.less, these, those)


def _dominated(columns: Columns, rows: Array, count: Array, block: int) -> Array:
    """For each point, how many of the first `count` of `rows` dominate it. Memory is linear."""
    rows = jnp.pad(rows, (0, block))

    def add_block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, start = carry
        others = compute_once(at(columns, lax.dynamic_slice_in_dim(rows, start, block)))
        real = (start + lax.iota(np.int32, block) < count)[:, None]
        beats = _beats(each(lambda a: a[:, None], others), each(lambda a: a[None], columns))
        return found + jnp.sum(beats & real, axis=0, dtype=np.int32), start + block

    first = jnp.zeros(len(columns[0]), np.int32), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] < count, add_block, first)[0]


def _dominated_in_turn(places: Columns, sums: Array, rows: Array, count: Array) -> Array:
    """`_dominated`, of `_narrow` points. One that is nowhere worse is better if its sum is less."""

    def add_row(i: Array, found: Array) -> Array:
        row = take(rows, i)
        is_no_worse = in_all(lambda column: take(column, row) <= column, places)
        return found + (is_no_worse & (take(sums, row) < sums)).astype(found.dtype)

    return lax.fori_loop(jnp.int32(0), count, add_row, jnp.zeros_like(sums)).astype(np.int32)


def _narrow(columns: Columns) -> tuple[Columns, Array]:
    """The points' places in each objective, and their sum, in 16 bits: more fit in a vector."""
    table = lax.map(count_less, jnp.asarray(columns)).astype(np.int16)
    table = jnp.pad(table, ((0, 0), (0, -table.shape[1] % 64)))  # so that the loop has no tail
    return compute_once((places := columns_of(table), total(jnp.asarray, places)))


def _fronts_of_many(columns: Columns, needed: int) -> Array:
    """A front is the points with no dominator left; taking it away lowers the others' counts."""
    count = len(columns[0])
    is_narrow = current_layout() == IN_TURN and count * len(columns) < 2**15
    places = _narrow(columns) if is_narrow else None

    def dominated_by(mask: Array) -> Array:
        rows = compact(mask)[0], jnp.sum(mask, dtype=np.int32)
        if places is not None:
            return _dominated_in_turn(*places, *rows)[:count]
        call = functools.partial(_dominated, columns, *rows)
        return by_layout(in_turn=lambda: call(1), side_by_side=lambda: call(min(count, 256)))

    def peel_one(left: Array, carried: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        dominators = carried[0] - dominated_by(carried[1])
        in_front = left & (dominators == 0)
        return in_front, (dominators, in_front)

    everyone = jnp.ones(count, bool)
    return _peel(peel_one, (dominated_by(everyone), ~everyone), count, needed)


def _fronts_by_pairs(columns: Columns, needed: int) -> Array:
    """Each pair is compared once. A point stays while any of its dominators is left."""
    count, dominators = len(columns[0]), related_sets(_beats, columns)

    def without_front(fronts: Array, stays: Array) -> tuple[Array, Array]:
        return fronts + stays[:count].astype(np.int32), as_set(stays[:count])

    def is_short(left: Array) -> Array:
        return jnp.sum(lax.population_count(left), dtype=np.int32) > count - needed

    def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # All runs turn together; in one that has enough, nobody stays.
        fronts, left = carry
        return without_front(fronts, overlap(dominators, left) & is_short(left))

    first = without_front(jnp.zeros(count, np.int32), jnp.max(dominators, axis=0) != 0)
    return lax.while_loop(lambda carry: in_any_run(is_short(carry[1])), peel, first)[0]


def fronts_of(keys: Array, needed: int) -> Array:
    """`nondominated_sort` of costs that are `sortable` integers."""
    columns = compute_once(columns_of(keys.T))

    def by_order() -> Array:
        if len(columns) > 2:
            return _fronts_of_many(columns, needed)
        by_first, fronts = _fronts_of_two(columns[0], columns[-1], needed)
        return put(fronts, by_first, fronts)

    return _pairs_if_few(len(keys), lambda: _fronts_by_pairs(columns, needed), by_order)


def _share(
    before: Array, after: Array, least: Array, most: Array, is_few: Array, is_end: Array
) -> Array:
    """One objective's share of the crowding distance. `is_few` marks groups of one or two."""
    span = most - least
    share = jnp.where(is_end, jnp.inf, (after - before) / jnp.where(span > 0, span, 1))
    return jnp.where((span > 0) | is_few, share, 0)


def _gaps_in_order(group: Array, value: Array) -> Array:
    """`_share`, for points sorted by group and value. Group -1 gets nothing."""
    index, (start, end) = lax.iota(np.int32, len(value)), extents(group)
    places = jnp.maximum(index - 1, start), jnp.minimum(index + 1, end), start, end
    is_end = (index == start) | (index == end)
    before, after, least, most = (take(value, at) for at in places)
    share = _share(before, after, least, most, end - start < 2, is_end)
    return compute_once(jnp.where(group >= 0, share, 0))


def _gaps(values: Array, fronts: Array) -> Array:
    finite = jnp.isfinite(values)
    # Values that are not finite form a group of their own, which gets nothing.
    groups, halves = jnp.where(finite, fronts, -1), jnp.where(finite, values / 2, 0)

    in_order = _pairs_if_few(
        len(values),
        lambda: order_by_pairs(halves, groups + 1),
        lambda: order_in_groups(groups + 1, halves),
    )
    share = _gaps_in_order(*compute_once(take((groups, halves), in_order)))
    share = put(share, in_order, share)
    return jnp.where(values == -jnp.inf, jnp.inf, share)


def crowding_in(cost: Array, fronts: Array) -> Array:
    """`crowding_distance`, for fronts numbered below the number of points."""

    def add(sums: Array, values: Array) -> tuple[Array, None]:
        return sums + _gaps(values, fronts), None

    return by_layout(
        in_turn=lambda: lax.scan(add, jnp.zeros_like(cost[:, 0]), cost.T)[0],
        side_by_side=lambda: total(
            jnp.asarray, columns_of(jax.vmap(_gaps, (0, None))(cost.T, fronts))
        ),
    )


def best_first_of_two(cost: Array, count: int) -> Array:
    """Along a front the second objective falls as the first rises, so one sort serves both."""
    first, second = compute_once(list(sortable(cost).T))

    def by_pairs() -> tuple[Array, Array]:
        fronts = _fronts_by_pairs([first, second], count)
        rows = order_by_pairs(first, fronts)
        return rows, take(fronts, rows)

    def by_order() -> tuple[Array, Array]:
        by_first, fronts = _fronts_of_two(first, second, count)
        return compute_once(take((by_first, fronts), grouped(fronts)))

    rows, fronts = _pairs_if_few(len(cost), by_pairs, by_order)
    first, second = compute_once(list(take(jnp.where(cost < jnp.inf, cost / 2, 0), rows).T))
    crowding = _gaps_in_order(fronts, first) + _gaps_in_order(fronts, -second)
    return take(rows, order_in_groups(fronts, -crowding)[:count])
