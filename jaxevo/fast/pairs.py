"""Comparing each of a few hundred items with all the others, side by side.

XLA gives a long sum to a whole warp, at ten to thirty instructions for each term. A short one it
unrolls in one thread, which shares its loads between four results. So the others come in short
rows, each item gets a partial result for each row, and a second short sum joins those.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.arrays import IN_RANGE
from jaxevo.fast.columns import Columns, each
from jaxevo.fast.fusion import launch_once

# A multiple of four, for wide loads. A divisor of 32 gets a warp; a longer row is not unrolled.
_WIDTH = 20


def in_rows(vector: Array, filler: float) -> Array:
    """`vector` in short rows, the last of which is filled up."""
    filled = lax.pad(vector, np.array(filler, vector.dtype), [(0, -len(vector) % _WIDTH, 0)])
    return filled.reshape(-1, _WIDTH)


def _stored_rows(columns: Columns, filler: int = 2**30) -> Columns:
    return launch_once(each(lambda column: in_rows(column, filler), columns))


def _with_each_row(relation: Callable[[Columns, Columns], Array], rows: Columns) -> Array:
    """`relation(other, own)`, with axes for the other's row, the own item and the other's place."""
    return relation(each(lambda a: a[:, None], rows), each(lambda a: a.reshape(1, -1, 1), rows))


def _is_less(other: Columns, own: Columns) -> Array:
    """1 or 0, by a long subtraction: two instructions a digit, where truth values take far more."""
    difference = other[-1] - own[-1]
    for a, b in zip(other[-2::-1], own[-2::-1], strict=True):
        difference = a - b + (difference >> 31)
    return lax.shift_right_logical(difference, np.int32(31))


def _count_lesser(rows: Columns) -> Array:
    in_row = jnp.sum(_with_each_row(_is_less, rows), axis=2, dtype=np.int32)
    return jnp.sum(launch_once(in_row.astype(np.uint8)), axis=0, dtype=np.int32)


def ranks_of_numbers(digits: Columns) -> Array:
    """The places of distinct numbers. Their `digits`, greatest first, are within 2^29 of 0."""
    return _count_lesser(_stored_rows(digits))[: len(digits[0])]


def order_of_numbers(digits: Columns) -> Array:
    """The inverse of `ranks_of_numbers`. It overwrites a digit, which saves filling an array."""
    rows, index = _stored_rows(digits), lax.iota(np.int32, len(digits[0]))
    places = rows[0].ravel().at[_count_lesser(rows)[: len(index)]]
    placed = places.set(index, unique_indices=True, **IN_RANGE)
    return launch_once(placed)[: len(index)]


def _as_words(truths: Array) -> Array:
    bits = np.uint32(1) << lax.broadcasted_iota(np.uint32, truths.shape, truths.ndim - 1)
    return jnp.sum(jnp.where(truths, bits, 0), axis=-1, dtype=np.uint32)


def as_set(mask: Array) -> Array:
    """The items where `mask` holds, as the bits of a word for each row."""
    return _as_words(in_rows(mask, False))


def related_sets(relation: Callable[[Columns, Columns], Array], columns: Columns) -> Array:
    """In each item's column, `as_set` of the others for which `relation(other, own)` holds.

    The items are integers. Those that fill the last row are the greatest, and have columns too:
    cutting them off would be a copy.
    """
    rows = _stored_rows(columns, np.iinfo(columns[0].dtype).max)
    return launch_once(_as_words(_with_each_row(relation, rows)))


def overlap(sets: Array, one: Array) -> Array:
    """Whether each of the `related_sets` shares an item with `one` set."""
    return jnp.max(sets & one[:, None], axis=0) != 0
