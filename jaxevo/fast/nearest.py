"""The nearest row of a table."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast.columns import Columns, at, columns_of, each, total
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.layouts import by_layout

_AT_ONCE = 4  # rows in each pass over the points


def nearest_rows(columns: Columns, table: np.ndarray) -> Array:
    """For each point, given by coordinate, the index of the nearest row; in a near tie, either."""
    columns = compute_once(each(lambda column: column.astype(np.float32), columns))
    bits, spare = len(table).bit_length(), -len(table) % _AT_ONCE
    table = np.pad(table, ((0, spare), (0, 0)), constant_values=1e9).astype(np.float32)
    rows = columns_of(table.T)

    def tagged(points: Columns, row: Columns, index: Array) -> Array:
        """A squared distance with the index in its last bits, so that one minimum finds both."""
        distance = total(lambda a, b: (a - b) ** 2, points, row)
        return (lax.bitcast_convert_type(distance, np.int32) >> bits << bits) | index

    def in_turn() -> Array:
        def some_rows(block: Array, least: Array) -> Array:
            for index in (_AT_ONCE * block + i for i in range(_AT_ONCE)):
                least = jnp.minimum(least, tagged(columns, at(rows, index), index))
            return least

        far = jnp.full(len(columns[0]), np.iinfo(np.int32).max, np.int32)
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(table) // _AT_ONCE), some_rows, far)

    def side_by_side() -> Array:
        points, index = each(lambda a: a[:, None], columns), lax.iota(np.int32, len(table))[None]
        return jnp.min(tagged(points, each(lambda a: a[None], rows), index), axis=1)

    return by_layout(in_turn=in_turn, side_by_side=side_by_side) & (2**bits - 1)
