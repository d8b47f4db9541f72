"""Reading and writing rows by indices that are known to be in range.

In turn, a scatter cannot join the kernel, so writes are plain loops. Side by side, a loop is a
launch for each turn, so they are one scatter or a select that fuses with its neighbours.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo._core import checks
from jaxevo._core.arrays import IN_RANGE
from jaxevo.fast.control import choose, repeat
from jaxevo.fast.fusion import LARGEST_TABLE, compute_once, small_table
from jaxevo.fast.layouts import ALL_PAIRS, by_layout
from jaxevo.fast.running import running
from jaxevo.types import PyTree

T = TypeVar("T")

_DROPPING: dict[str, Any] = IN_RANGE | {"mode": "drop", "unique_indices": True}
_write_slice = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)


def _check_index(tree: PyTree, index: ArrayLike) -> None:
    if np.dtype(jnp.result_type(index)).kind not in "iu":
        raise TypeError(f"index is of type {jnp.result_type(index)}; give integers.")
    for leaf in jax.tree.leaves(tree):
        if not jnp.ndim(leaf):
            raise ValueError("tree holds a scalar, which has no rows; give arrays.")
        if not checks.is_traced(index) and np.any(
            (np.asarray(index) < 0) | (np.asarray(index) >= len(leaf))
        ):
            raise ValueError(f"index={index} is out of range; use 0 to {len(leaf) - 1}.")


@jax.jit
def take_at(tree: T, places: ArrayLike | tuple[Array, ...]) -> T:
    """`take`, also with an index for each of several axes."""
    return jax.tree.map(lambda leaf: leaf.at[places].get(**IN_RANGE), tree)


def take(tree: T, index: ArrayLike) -> T:
    """`leaf[index]` of each leaf. A traced `index` must be in range, and not negative.

    >>> take({"cost": jnp.array([7, 8, 9])}, jnp.array([2, 0]))["cost"].tolist()
    [9, 7]
    """
    _check_index(tree, index)
    return take_at(tree, index)


def take_together(vectors: Sequence[Array], index: Array) -> list[Array]:
    """`take` from `vectors` of one type. Side by side, XLA would store an index that many share."""
    return by_layout(
        in_turn=lambda: take(list(vectors), index),
        side_by_side=lambda: list(take(jnp.stack(vectors, axis=1), index).T),
    )


def take_of_both(first: Array, second: Array, index: Array) -> Array:
    """`take` from the rows of `first` and then `second`. In turn, joining them would be a copy."""

    def from_either() -> Array:
        own, later = jnp.minimum(index, len(first) - 1), jnp.maximum(index - len(first), 0)
        return choose(index < len(first), take(first, own), take(second, later))

    return by_layout(
        in_turn=from_either, side_by_side=lambda: take(jnp.concatenate([first, second]), index)
    )


def take_spaced(array: Array, first: int, step: int, count: int, per: int) -> Array:
    """`array[..., (first + step * i) // per]` for i below `count`. Past the end, anything."""
    places = np.minimum((first + step * np.arange(count)) // per, array.shape[-1] - 1)

    def by_slicing() -> Array:
        # A gather along the last axis would be transposed and stored. These moves cost nothing.
        if count == 1:
            return array[..., places[0] : places[0] + 1]
        unit = math.gcd(first, step, per)
        found = jnp.repeat(array, per // unit, axis=-1)[..., first // unit :: step // unit]
        found = found[..., :count]
        return lax.pad(
            found,
            jnp.zeros((), array.dtype),
            [(0, 0, 0)] * (array.ndim - 1) + [(0, count - found.shape[-1], 0)],
        )

    return by_layout(in_turn=lambda: array[..., places], side_by_side=by_slicing)


def _select_row(leaf: Array, index: Array, row: Array) -> Array:
    here = lax.iota(np.int32, len(leaf)) == jnp.asarray(index, np.int32)
    return choose(here, jnp.broadcast_to(row, leaf.shape).astype(leaf.dtype), leaf)


def put_row(tree: T, index: ArrayLike, row: T) -> T:
    """`leaf.at[index].set(...)` of each leaf, for one `index` that suits `take`, in place.

    >>> put_row(jnp.zeros((2, 2), int), 1, jnp.array([3, 4])).tolist()
    [[0, 0], [3, 4]]
    """
    _check_index(tree, index)
    if jnp.ndim(index):
        raise ValueError(f"index has shape {jnp.shape(index)}; give one integer.")
    for leaf, part in zip(jax.tree.leaves(tree), jax.tree.leaves(row), strict=True):
        if jnp.shape(part) != jnp.shape(leaf)[1:]:
            raise ValueError(
                f"row has shape {jnp.shape(part)}; give it the shape {jnp.shape(leaf)[1:]}."
            )
    return _put_row(tree, index, row)


@jax.jit
def _put_row(tree: T, index: Array, row: T) -> T:
    def write(leaf: Array, part: Array) -> Array:
        part = part.astype(leaf.dtype)
        if leaf.ndim == 1 or leaf.size <= ALL_PAIRS:
            return with_row(leaf, index, part)
        return by_layout(
            in_turn=lambda: _write_slice(leaf, part, index, 0),
            side_by_side=lambda: leaf.at[index].set(part, **IN_RANGE),
        )

    return jax.tree.map(write, tree, row)


@jax.jit
def with_row(array: Array, index: Array, row: Array) -> Array:
    """`put_row` for an array that is about to be copied anyway: the write joins the copy."""
    return by_layout(
        in_turn=lambda: _write_slice(array, row, index, 0),
        side_by_side=lambda: _select_row(array, index, row),
    )


def filled_rows(row_at: Callable[[Array], T], first: Array, end: Array, count: int) -> T:
    """`count` rows: `row_at` of each number from `first` to before `end`, and otherwise zeros."""
    row = jax.eval_shape(row_at, first)
    zeros = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)
    return lax.fori_loop(first, end, lambda at, rows: put_row(rows, at, row_at(at)), zeros)


def with_rows_from(array: Array, first: Array, rows: Array) -> Array:
    """`array` with `rows` from the place `first` on, as far as they fall within it."""
    places = lax.iota(np.int32, len(array)) - first
    is_new = ((places >= 0) & (places < len(rows)))[:, None]
    return jnp.where(is_new, take(rows, jnp.clip(places, 0, len(rows) - 1)), array)


@jax.jit
def put(array: Array, index: Array, values: Array) -> Array:
    """`array.at[index].set(values)`."""

    def one_by_one() -> Array:
        def write(array: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            return put_row(array, *item), None

        return lax.scan(write, array, (index.astype(np.uint32), values))[0]

    return by_layout(
        in_turn=one_by_one, side_by_side=lambda: array.at[index].set(values, **IN_RANGE)
    )


@jax.jit
def add_at(array: Array, index: Array, values: Array) -> Array:
    """`array.at[index].add(values)`."""

    def one_by_one() -> Array:
        def add(array: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            return put_row(array, item[0], take(array, item[0]) + item[1]), None

        return lax.scan(add, array, compute_once((index.astype(np.uint32), values)))[0]

    return by_layout(
        in_turn=one_by_one, side_by_side=lambda: array.at[index].add(values, **IN_RANGE)
    )


@jax.jit
def put_rows(array: Array, places: Array, rows: Array, wanted: Array) -> Array:
    """`array` after the `wanted` ones of `rows` went to `places`, first to first; the last wins."""

    def one_by_one() -> Array:
        sources, _ = compact(wanted)

        def write(i: Array, array: Array) -> Array:
            return put_row(array, take(places, i), take(rows, take(sources, i)))

        return repeat(jnp.sum(wanted, dtype=np.int32), write, array, most=len(rows))

    def at_once() -> Array:
        target = take(places, jnp.maximum(running(jnp.add, wanted.astype(np.int32)) - 1, 0))
        target = jnp.where(wanted, target, len(array))
        return array.at[_last_to_each(target, len(array))].set(rows, **_DROPPING)

    return by_layout(in_turn=one_by_one, side_by_side=at_once)


def _last_to_each(places: Array, length: int) -> Array:
    """`places`, with all but the last of equal ones moved past `length`, and no two alike."""
    index = lax.iota(np.int32, len(places))
    if len(places) > ALL_PAIRS:
        last = take(greatest_at(length + 1, places, index), places) == index
    else:
        last = ~jnp.any((places[:, None] == places[None]) & (index[:, None] < index[None]), axis=1)
    return jnp.where(last & (places < length), places, length + index)


@jax.jit
def replace_rows(where: Array, new: T, old: T) -> T:
    """`choose` along the rows, for an `old` that is not needed again: it is written in place."""

    def scattered(new: Array, old: Array) -> Array:
        places = lax.iota(np.int32, len(old)) + jnp.where(where, 0, len(old))
        return old.at[places].set(new, **_DROPPING) if old.ndim > 1 else choose(where, new, old)

    return by_layout(
        in_turn=lambda: choose(where, new, old),
        side_by_side=lambda: jax.tree.map(scattered, new, old),
    )


def greatest_at(length: int, places: Array, values: Array) -> Array:
    """For each place below `length`, the greatest of the `values` that go there, or -1."""
    if max(length, len(places)) > ALL_PAIRS:
        return jnp.full(length, -1, values.dtype).at[places].max(values, **IN_RANGE)
    there = lax.iota(np.int32, length)[:, None] == places[None]
    return jnp.max(jnp.where(there, values[None], -1), axis=1)


def least_at(length: int, places: Array, values: Array) -> Array:
    """For each place below `length`, the index of the least of the `values` that go there.

    The first `length` values go to the places in order. Of equal ones, the first wins.
    """

    def one_by_one() -> Array:
        def bid(index: Array, winners: Array) -> Array:
            place = take(places, index)
            holder = take(winners, place)
            return put_row(
                winners, place, jnp.where(take(values, index) < take(values, holder), index, holder)
            )

        return lax.fori_loop(
            jnp.int32(length), jnp.int32(len(places)), bid, lax.iota(np.int32, length)
        )

    def at_once() -> Array:
        least = values[:length].at[places].min(values, **IN_RANGE)
        index = jnp.where(
            values == take(least, places), lax.iota(np.int32, len(places)), len(places)
        )
        return jnp.full(length, len(places), np.int32).at[places].min(index, **IN_RANGE)

    return by_layout(in_turn=one_by_one, side_by_side=at_once)


def compact(mask: Array) -> tuple[Array, Array]:
    """The indices where `mask` holds, then zeros; and each one's place there, else `len(mask)`."""
    place = compute_once(jnp.where(mask, running(jnp.add, mask.astype(np.int32)) - 1, len(mask)))
    rows = put(jnp.zeros(len(mask) + 1, np.int32), place, lax.iota(np.int32, len(mask)))
    return rows[:-1], place


def at_set_bits(function: Callable[[Array], Array], mask: Array, x: Array) -> Array:
    """`function` of each `x` where `mask` holds, and 0 elsewhere: one call for each, in turn.

    A test of each place would be mispredicted half the time. So the mask is packed into words,
    and a loop takes each word's bits away one by one.
    """
    count = math.ceil(len(x) / 32)
    rows = compute_once(jnp.pad(mask.astype(np.uint32), (0, 32 * count - len(x)))).reshape(-1, 32)
    words = compute_once(jnp.sum(rows << lax.iota(np.uint32, 32)[None], axis=1, dtype=np.uint32))

    def in_word(out: Array, numbered: tuple[Array, Array]) -> tuple[Array, None]:
        def at_lowest(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            out, word = carry
            place = 32 * numbered[0] + lax.population_count(~word & (word - 1))
            return _write_slice(out, function(take(x, place)), place, 0), word & (word - 1)

        return lax.while_loop(lambda carry: carry[1] != 0, at_lowest, (out, numbered[1]))[0], None

    x = compute_once(x)
    return lax.scan(in_word, jnp.zeros_like(x), (lax.iota(np.uint32, count), words))[0]


def tabulated(function: Callable[[Array], T], index: Array, count: int) -> T:
    """`function(index)` for an index below `count`, where `function` closes over no traced value.

    Side by side it would run at every step, so it is looked up in a small, stored table.
    """

    def looked_up() -> T:
        size = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(function, index)))
        if count * size > LARGEST_TABLE:
            return function(index)
        table = jax.vmap(function)(lax.iota(np.int32, count))
        return take(jax.tree.map(small_table, table), index)

    return by_layout(in_turn=lambda: function(index), side_by_side=looked_up)
