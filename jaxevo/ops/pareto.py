"""Non-dominated sorting and crowding distance (Deb, Pratap, Agarwal and Meyarivan, 2002)."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo import _checks
from jaxevo._order import compact, grouped, order, order_in_groups, sortable
from jaxevo._running import running
from jaxevo._xla import once, put, take
from jaxevo.ops._common import floats


def dominates(a: Array, b: Array) -> Array:
    """For each row, whether `a` is nowhere worse than `b` and somewhere better."""
    a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
    return jnp.all(a <= b, axis=1) & jnp.any(a < b, axis=1)


def _matrix(cost: ArrayLike) -> Array:
    cost = floats(cost)
    if cost.ndim != 2 or 0 in cost.shape:
        raise ValueError(f"cost has shape {cost.shape}; give a row of objectives for each point.")
    return cost


def _peel(peel_one: Any, carried: Any, count: int, needed: int) -> Array:
    """Number the fronts that `peel_one(left, carried)` finds, until `needed` points have one."""

    def step(carry: tuple[Array, Array, Array, Any]) -> tuple[Array, Array, Array, Any]:
        fronts, number, placed, carried = carry
        in_front, carried = peel_one(fronts == number, carried)
        fronts = jnp.where((fronts == number) & ~in_front, number + 1, fronts)
        return fronts, number + 1, placed + jnp.sum(in_front, dtype=np.int32), carried

    first = jnp.zeros(count, np.int32), jnp.int32(0), jnp.int32(0), carried
    return lax.while_loop(lambda carry: carry[2] < needed, step, first)[0]


def _extents(ordered: Array) -> tuple[Array, Array]:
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
    first, second = once(take((first, second), by_first))
    start, end = _extents(first)

    def peel_one(left: Array, _: None) -> tuple[Array, None]:
        # A point must beat all with a lower first objective, and match the best with an equal one.
        least = running(jnp.minimum, jnp.where(left, second, never))
        before = jnp.where(start > 0, take(least, jnp.maximum(start - 1, 0)), never)
        return once(left & (second < before) & (second == take(least, end))), None

    return by_first, _peel(peel_one, None, count, needed)


def _dominated(columns: list[Array], rows: Array, count: Array, block: int) -> Array:
    """For each point, how many of the first `count` of `rows` dominate it. Memory is linear."""
    rows = jnp.pad(rows, (0, block))

    def add_block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, start = carry
        others = once(take(columns, lax.dynamic_slice_in_dim(rows, start, block)))
        pairs = [(other[:, None], own[None]) for other, own in zip(others, columns, strict=True)]
        no_worse = functools.reduce(jnp.logical_and, [a <= b for a, b in pairs])
        better = functools.reduce(jnp.logical_or, [a < b for a, b in pairs])
        real = (start + lax.iota(np.int32, block) < count)[:, None]
        return total + jnp.sum(no_worse & better & real, axis=0, dtype=np.int32), start + block

    first = jnp.zeros(len(columns[0]), np.int32), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] < count, add_block, first)[0]


def _fronts_of_many(columns: list[Array], needed: int) -> Array:
    """A front is the points with no dominator left; taking it away lowers the others' counts."""
    count = len(columns[0])

    def dominated_by(mask: Array) -> Array:
        call = functools.partial(
            _dominated, columns, compact(mask)[0], jnp.sum(mask, dtype=np.int32)
        )
        return lax.platform_dependent(cpu=lambda: call(1), default=lambda: call(min(count, 256)))

    def peel_one(left: Array, carried: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        dominators = carried[0] - dominated_by(carried[1])
        in_front = left & (dominators == 0)
        return in_front, (dominators, in_front)

    everyone = jnp.ones(count, bool)
    return _peel(peel_one, (dominated_by(everyone), ~everyone), count, needed)


def nondominated_sort(cost: ArrayLike, *, needed: int | None = None) -> Array:
    """Each point's front: 0 if nothing dominates it, 1 if only front 0 does, and so on.

    `cost` has a row of objectives for each point, all minimised. Equal points share a front,
    infinities compare as usual, and a point with any NaN ranks behind all others. With `needed`,
    sorting stops once that many points have a front, and the rest share the next number.

    >>> nondominated_sort([[1, 4], [2, 2], [3, 3], [2, 2], [0, float("nan")]]).tolist()
    [0, 0, 1, 0, 2]
    """
    cost = _matrix(cost)
    needed = len(cost) if needed is None else min(_checks.whole("needed", needed, 1), len(cost))
    bad, keys = jnp.any(jnp.isnan(cost), axis=1), sortable(cost)
    columns = once([jnp.where(bad, np.iinfo(keys.dtype).max - 1, column) for column in keys.T])
    if len(columns) <= 2:
        by_first, fronts = _fronts_of_two(columns[0], columns[-1], needed)
        return put(fronts, by_first, fronts)
    return _fronts_of_many(columns, needed)


def _gaps_in_order(group: Array, value: Array) -> Array:
    """One objective's share of the crowding distance, for points sorted by group and value."""
    index, (start, end) = lax.iota(np.int32, len(value)), _extents(group)
    span = take(value, end) - take(value, start)
    gap = take(value, jnp.minimum(index + 1, end)) - take(value, jnp.maximum(index - 1, start))
    share = jnp.where(
        (index == start) | (index == end), jnp.inf, gap / jnp.where(span > 0, span, 1)
    )
    return once(jnp.where((group >= 0) & ((span > 0) | (end - start < 2)), share, 0))


def _gaps(values: Array, fronts: Array) -> Array:
    finite = jnp.isfinite(values)
    # Values that are not finite form a group of their own, which gets nothing.
    groups, halves = jnp.where(finite, fronts, -1), jnp.where(finite, values / 2, 0)
    in_order = order_in_groups(groups + 1, halves)
    share = _gaps_in_order(*once(take((groups, halves), in_order)))
    return jnp.where(values == -jnp.inf, jnp.inf, put(share, in_order, share))


def crowding_distance(cost: ArrayLike, fronts: ArrayLike | None = None) -> Array:
    """The sum, over the objectives, of the gap between a point's two neighbours in its front.

    Gaps are shares of the front's range, and its ends get infinity, as does every point of a
    front of one or two. An objective adds nothing where it is constant over the front, NaN or
    +inf. Without `fronts`, all points form one.

    >>> crowding_distance([[0, 1, 5], [0.5, 0.5, 5], [1, 0, 5]]).tolist()
    [inf, 2.0, inf]
    """
    cost = _matrix(cost)
    fronts = jnp.zeros(len(cost), np.int32) if fronts is None else jnp.asarray(fronts, np.int32)
    if fronts.shape != cost.shape[:1]:
        raise ValueError(
            f"fronts has shape {fronts.shape}; give one for each of {len(cost)} points."
        )
    # Any integers may name the fronts, so each takes the place of its first member in their order.
    in_order = order(fronts)
    return _crowding(cost, put(fronts, in_order, _extents(take(fronts, in_order))[0]))


def _crowding(cost: Array, fronts: Array) -> Array:
    """`crowding_distance`, for fronts numbered below the number of points."""

    def add(total: Array, values: Array) -> tuple[Array, None]:
        return total + _gaps(values, fronts), None

    return lax.scan(add, jnp.zeros_like(cost[:, 0]), cost.T)[0]


def _best_first_of_two(cost: Array, count: int) -> Array:
    """Along a front the second objective falls as the first rises, so one sort serves both."""
    first, second = once(list(sortable(cost).T))
    by_first, fronts = _fronts_of_two(first, second, count)
    rows, fronts = once(take((by_first, fronts), grouped(fronts)))
    first, second = once(list(take(jnp.where(cost < jnp.inf, cost / 2, 0), rows).T))
    crowding = _gaps_in_order(fronts, first) + _gaps_in_order(fronts, -second)
    return take(rows, order_in_groups(fronts, -crowding)[:count])


def best_first(cost: Array, count: int) -> Array:
    """The indices of the `count` best of the engine's costs: by front, then the least crowded."""
    if cost.shape[1] == 2:
        return _best_first_of_two(cost, count)
    fronts = nondominated_sort(cost, needed=count)
    return order_in_groups(fronts, -_crowding(cost, fronts))[:count]
