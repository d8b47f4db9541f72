"""The nearest row of a table."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast.fusion import compute_once
from jaxevo.fast.indexing import take
from jaxevo.fast.layouts import by_layout

_AT_ONCE = 4  # rows in each pass over the points


def nearest_rows(columns: list[Array], table: np.ndarray) -> Array:
    """For each point, given by coordinate, the index of the nearest row; in a near tie, either."""
    columns, bits = (
        compute_once([each.astype(np.float32) for each in columns]),
        len(table).bit_length(),
    )
    table = np.pad(table, ((0, -len(table) % _AT_ONCE), (0, 0)), constant_values=1e9).astype(
        np.float32
    )

    def tagged(points: list[Array], row: list[Array], index: Array) -> Array:
        """A squared distance with the index in its last bits, so that one minimum finds both."""
        squares = ((a - b) ** 2 for a, b in zip(points, row, strict=True))
        distance = lax.bitcast_convert_type(functools.reduce(operator.add, squares), np.int32)
        return (distance >> bits << bits) | index

    def in_turn() -> Array:
        def some_rows(block: Array, least: Array) -> Array:
            for index in (_AT_ONCE * block + i for i in range(_AT_ONCE)):
                row = [take(jnp.asarray(column), index) for column in table.T]
                least = jnp.minimum(least, tagged(columns, row, index))
            return least

        far = jnp.full(len(columns[0]), np.iinfo(np.int32).max, np.int32)
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(table) // _AT_ONCE), some_rows, far)

    def side_by_side() -> Array:
        rows, index = [jnp.asarray(c)[None] for c in table.T], lax.iota(np.int32, len(table))[None]
        return jnp.min(tagged([each[:, None] for each in columns], rows, index), axis=1)

    return by_layout(in_turn=in_turn, side_by_side=side_by_side) & (2**bits - 1)
