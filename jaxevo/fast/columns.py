"""Points by coordinate, such as a column for each objective, which keeps the loops long.

A few columns are a list, so that XLA fuses the work on all of them into one loop. Many are the rows
of one array, since a list would make the program, and its compile, grow with their number.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.arrays import IN_RANGE
from jaxevo.fast.layouts import by_layout
from jaxevo.types import AnyArray

Columns = Sequence[Array] | Array

_FEW = 10


def columns_of(rows: AnyArray) -> Columns:
    """The `rows` of an array, as columns."""
    return [jnp.asarray(row) for row in rows] if len(rows) <= _FEW else jnp.asarray(rows)


def _are_arrays(*columns: Columns) -> bool:
    return all(isinstance(own, jax.Array | np.ndarray) for own in columns)


def each(function: Callable[..., Array], *columns: Columns) -> Columns:
    """`function` of the first of all `columns`, of the second, and so on."""
    if _are_arrays(*columns):
        return jax.vmap(function)(*columns)
    return [function(*own) for own in zip(*columns, strict=True)]


def at(columns: Columns, index: Array) -> Columns:
    """Those of the points that `index` picks."""
    return each(lambda column: column.at[index].get(**IN_RANGE), columns)


def _joined(join: Any, function: Callable[..., Array], *columns: Columns) -> Array:
    """`each`, joined by a ufunc. In turn, a long sum would leave the kernel, so it is a loop."""
    if not _are_arrays(*columns):
        return functools.reduce(join, each(function, *columns))

    arrays = [jnp.asarray(own) for own in columns]

    def in_turn() -> Array:
        def with_next(number: Array, found: Array) -> Array:
            return join(found, function(*(own.at[number].get(**IN_RANGE) for own in arrays)))

        first = function(*(own[0] for own in arrays))
        return lax.fori_loop(1, len(columns[0]), with_next, first)

    return by_layout(in_turn=in_turn, side_by_side=lambda: join.reduce(each(function, *columns)))


total = functools.partial(_joined, jnp.add)
largest = functools.partial(_joined, jnp.maximum)
in_all = functools.partial(_joined, jnp.logical_and)
in_any = functools.partial(_joined, jnp.logical_or)
