"""Reading what ordinary Python gave as values and constraints."""

import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxevo._core import precision
from jaxevo.engine.run.values import (
    Values,
    refuse_booleans,
    values_with,
)
from jaxevo.engine.storage.result import rows_of
from jaxevo.types import PyTree


def _plain_array(given: PyTree) -> np.ndarray | None:
    """`given` as one array of real numbers, if NumPy sees it so."""
    try:
        array = np.asarray(given)
    except (ValueError, TypeError):
        return None
    return array if array.dtype.kind in "biuf" else None


def rows_in(given: PyTree) -> int | None:
    """How many rows of values these are, or None if they are not rows."""
    return len(given) if isinstance(given, list | tuple) or np.ndim(given) else None


def _parts(given: PyTree) -> list[np.ndarray]:
    """The flat arrays in any nesting of real numbers."""
    if isinstance(given, list | tuple | dict):
        items = given.values() if isinstance(given, dict) else given
        return [part for item in items for part in _parts(item)]
    if (array := _plain_array(given)) is not None:
        return [array.ravel()]
    if isinstance(given, np.ndarray | np.generic | jax.Array) and given.dtype.kind in "OV":
        return _parts(given.tolist())
    if not isinstance(given, numbers.Number) or isinstance(given, complex):
        raise TypeError
    try:
        return [np.array([float(given)])]  # type: ignore[arg-type]
    except OverflowError:
        return [np.array([math.inf if given > 0 else -math.inf])]  # type: ignore[operator]


def _each(name: str, given: PyTree, points: PyTree, read: Callable[[PyTree], PyTree]) -> PyTree:
    found = []
    for row, answer in enumerate(given):
        try:
            found.append(read(answer))
        except TypeError as error:
            if error.args:
                raise
            point = rows_of(points, row)
            raise TypeError(f"{name} gave {answer!r} at x = {point}; give real numbers.") from None
    return found


def _objectives(name: str, given: PyTree, points: PyTree) -> np.ndarray:
    if (array := _plain_array(given)) is not None:
        return array

    def read(answer: PyTree) -> np.ndarray:
        if isinstance(answer, dict) or not (parts := _parts(answer)):
            raise TypeError
        return np.concatenate(parts, dtype=float)

    rows = _each(name, given, points, read)
    if odd := [row for row, each in enumerate(rows) if len(each) != len(rows[0])]:
        shown = (f"{given[row]!r} at x = {rows_of(points, row)}" for row in (0, odd[0]))
        raise ValueError(f"{name} gave {', but '.join(shown)}; give as many values at every point.")
    return np.array(rows)


def _table(name: str, given: PyTree, points: PyTree) -> tuple[np.ndarray, bool]:
    """A row of numbers for each point; and whether all had as many. If not, zeros fill up."""
    table = _plain_array(given)
    if table is not None and not _may_hide_booleans(given[0]):
        refuse_booleans(name, table)
        return table.reshape(len(table), -1), True

    def read(answer: PyTree) -> np.ndarray:
        parts = _parts(answer)
        for part in parts:
            refuse_booleans(name, part)
        return np.concatenate(parts or [np.zeros(0)])

    rows = _each(name, given, points, read)
    width = max(map(len, rows))
    if all(len(row) == width for row in rows):
        return np.array(rows), True
    return np.array([np.pad(row, (0, width - len(row))) for row in rows]), False


def _may_hide_booleans(answer: PyTree) -> bool:
    """NumPy would make numbers of those that stand beside numbers."""
    return isinstance(answer, list | tuple) and not all(isinstance(a, float) for a in answer)


class Told(NamedTuple):
    """What Python gave for some points, a row for each."""

    fun: PyTree
    constraints: PyTree = None
    equalities: PyTree = None

    @property
    def limits(self) -> dict[str, PyTree]:
        """Those of the last two that were given."""
        given = {"constraints": self.constraints, "equalities": self.equalities}
        return {name: rows for name, rows in given.items() if rows is not None}

    def as_one_row(self) -> "Told":
        """What was given for a single point, without a leading axis."""
        return Told([self.fun], **{name: [row] for name, row in self.limits.items()})

    def check_rows(self, count: int, what: str) -> None:
        for name, given in ({"values": self.fun} | self.limits).items():
            if (rows := rows_in(given)) != count:
                raise ValueError(
                    f"{name} has {'no' if rows is None else rows} row(s); give one row for each "
                    f"of the {count} {what}."
                )


def read_values(name: str, told: Told, tolerance: float, points: PyTree, dtype: np.dtype) -> Values:
    """The answers for some `points`. The objective's keep all their digits until `narrowed`."""
    tables = {key: _table(key, rows, points) for key, rows in told.limits.items()}
    fun = _objectives(name, told.fun, points)
    fun = fun.ravel() if fun.size == len(fun) else fun
    if not tables:
        return Values(fun, None)  # type: ignore[arg-type]
    limits = {key: table for key, (table, _) in tables.items()}
    with np.errstate(over="ignore", invalid="ignore"):
        values = values_with(fun, limits, tolerance, dtype, np)
    return (
        values if all(is_even for _, is_even in tables.values()) else values._replace(excess=None)
    )


def narrowed(values: Values, dtype: np.dtype, sign: int) -> Values:
    """`values` in `dtype`, with a warning if the best of them overflow."""
    fun = np.asarray(values.fun)
    if dtype == np.float32 and fun.dtype.itemsize > 4:
        precision.check_overflow(fun, sign)
    with np.errstate(over="ignore"):
        return values._replace(fun=fun.astype(dtype))  # type: ignore[arg-type]


def placed(rows: PyTree, shape: tuple[int, ...], at: PyTree) -> PyTree:
    """Arrays that begin with `shape`, hold `rows` at those places, and are zeros elsewhere."""

    def fill(part: np.ndarray) -> np.ndarray:
        whole = np.zeros(shape + part.shape[1:], part.dtype)
        whole[at] = part
        return whole

    return jax.tree.map(fill, rows)
