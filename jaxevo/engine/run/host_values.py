"""Reading what ordinary Python gave as values and constraints."""

import math
import numbers
from collections.abc import Callable

import jax
import numpy as np

from jaxevo._core import precision
from jaxevo.engine.run.values import Values, refuse_booleans, total_violation
from jaxevo.engine.storage.result import rows_of
from jaxevo.types import PyTree


def _plain_array(given: PyTree) -> np.ndarray | None:
    """`given` as one array of real numbers, if NumPy sees it so."""
    try:
        array = np.asarray(given)
    except (ValueError, TypeError):
        return None
    return array if array.dtype.kind in "biuf" else None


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


def _violations(given: PyTree, points: PyTree, dtype: np.dtype) -> np.ndarray:
    def read(answer: PyTree) -> PyTree:
        parts = _parts(answer)
        for part in parts:
            refuse_booleans(part)
        return total_violation(np.concatenate(parts or [np.zeros(0)]), dtype, np)

    return np.array(_each("constraints", given, points, read))


def read_values(name: str, fun: PyTree, excess: PyTree, points: PyTree, dtype: np.dtype) -> Values:
    """The answers for some `points`. The objective's keep all their digits until `narrowed`."""
    with np.errstate(over="ignore", invalid="ignore"):
        violation = None if excess is None else _violations(excess, points, dtype)
    values = _objectives(name, fun, points)
    return Values._make((values.ravel() if values.size == len(values) else values, violation))


def narrowed(values: Values, dtype: np.dtype, sign: int, first: int = 0) -> Values:
    """`values` in `dtype`, with a warning if that blinds the search.

    They may be the populations of `first` runs that have just begun, and so cover the space.
    """
    fun = np.asarray(values.fun)
    if dtype == np.float32:
        if fun.dtype.itemsize > 4:
            precision.check_overflow(fun, sign)
        for population in np.split(fun, first) if first else ():
            precision.check_values(population, sign)
    with np.errstate(over="ignore"):
        return Values._make((fun.astype(dtype), values.violation))
