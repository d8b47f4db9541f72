"""The one way in for values from the user's Python code: each is copied, checked and booked.

A host function, `Optimizer.tell` and `Optimizer.add` all come through a `Ledger`. `AskTell` keeps
no books, since it is pure, and takes its copies with `as_array`.
"""

import contextlib
import copy
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxevo._core.arrays import real_array
from jaxevo.engine.run.host.form import Form
from jaxevo.engine.run.outputs import WAYS_TO_RETURN_MORE, Constrained, Outputs
from jaxevo.engine.run.values import Values, refuse_booleans, values_with, with_aux
from jaxevo.engine.storage.trees import blank_rows, rows_of
from jaxevo.types import AnyArray, PyTree

FUN = "fun"
_OWN = "fun's "  # before the name of limits that came in a `Constrained`
# NumPy makes one array of a list of these, and hides neither a mask nor a boolean in it.
_PLAIN = {float, int, np.float32, np.float64}


class _NotNumbers(TypeError):
    pass


def as_array(given: PyTree) -> np.ndarray | None:
    """A copy of an array or a flat list of real numbers, with NaN where it is masked."""
    if isinstance(given, list | tuple) and not _PLAIN.issuperset(map(type, given)):
        return None
    try:
        return real_array(given)
    except (ValueError, TypeError):
        return None


def rows_in(given: PyTree) -> int | None:
    """How many rows of values these are, or None if they are not rows."""
    return len(given) if isinstance(given, list | tuple) or np.ndim(given) else None


def numbers_in(given: PyTree) -> list[np.ndarray]:
    """The arrays in any nesting of real numbers."""
    if isinstance(given, dict):
        return numbers_in(list(given.values()))
    if (array := as_array(given)) is not None:
        return [array]
    if isinstance(given, list | tuple):
        return [part for item in given for part in numbers_in(item)]
    if isinstance(given, np.ndarray | np.generic | jax.Array) and given.dtype.kind == "O":
        return numbers_in(given.tolist())
    if not isinstance(given, numbers.Number) or isinstance(given, complex | np.complexfloating):
        raise _NotNumbers
    return [np.array(_as_float(given))]


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _of_one_point(name: str, given: PyTree) -> np.ndarray:
    """The objective's number or its row of them; or a row of constraints."""
    parts = numbers_in(given)
    for part in parts:
        refuse_booleans(name.removeprefix(_OWN), part)
    row = (
        parts[0] if len(parts) == 1 else np.concatenate([a.ravel() for a in parts] or [np.zeros(0)])
    )
    if name != FUN:
        return row.ravel()
    if isinstance(given, dict) or not row.size:
        raise _NotNumbers
    return row.reshape(()) if row.size == 1 else row


def snapshot(name: str, given: PyTree) -> PyTree:
    """What a function has just returned, safe from its next call. `Ledger` refuses what is bad."""
    if name == FUN and isinstance(given, tuple | list | Constrained):  # whose nesting has a meaning
        with contextlib.suppress(Exception):
            return copy.deepcopy(given)
        return given
    try:
        return _of_one_point(name, given)
    except TypeError:
        return given


def has_failed(fun: AnyArray) -> bool:
    """A failure says nothing of how many objectives and constraints there are."""
    return bool(np.isnan(np.asarray(fun)).all())


class Ledger:
    """The values at some points. A bad one is refused, and leaves the others as they are.

    Args:
        points: A row for each, to show in an error.
        names: `FUN`, and "constraints" and "equalities" if the points have those.
        check: Raises unless the search can take objective values like the rows that it gets.
        fun_name: What the user calls `FUN`.
        form: If `FUN` is a function, which may return more than its value.
    """

    def __init__(
        self,
        points: PyTree,
        names: Iterable[str],
        check: Callable[[np.ndarray], object],
        fun_name: str = FUN,
        form: Form | None = None,
    ) -> None:
        self._points, self._check, self._fun_name = points, check, fun_name
        self._count = len(jax.tree.leaves(points)[0])
        # For each name, either a table of all points or the rows that have come.
        self._columns: dict[str, np.ndarray | dict[int, np.ndarray]] = {name: {} for name in names}
        self._model: int | None = None  # the first row that did not fail
        self._names, self._form = list(self._columns), form
        self._aux: list[tuple[int, PyTree]] = []  # rows of it, and the first one's place
        self._refused: set[int] = set()  # rows whose value is good, but not what came with it

    def book(self, row: int, given: Mapping[str, PyTree]) -> None:
        """What was `given` for one point, by name. Beside a failure, None stands for NaN."""
        for name in sorted(given, key=lambda name: name != FUN):
            if name == FUN and self._form is not None:
                self._book_outputs(self._form, row, self._form.opened(given[name]))
            else:
                self._book_part(name, row, given[name])

    def _book_part(self, name: str, row: int, value: PyTree) -> None:
        column = self._columns.setdefault(name, {})
        assert isinstance(column, dict)
        if value is None and name != FUN and self._is_failure(row):
            value = math.nan
        column[row] = self._checked(name, row, value)

    def _book_outputs(self, form: Form, row: int, outputs: Outputs) -> None:
        """What comes with a failure may be any placeholder, and is left out."""
        self._book_part(FUN, row, outputs.fun)
        if self._is_failure(row):
            return
        with self._or_refused([row]):
            for name, given in outputs.limits.items():
                self._book_part(_OWN + name, row, given)
            form.check_limits(outputs.fun, self._counts(outputs, row))
            if form.has_aux:
                self._aux.append((row, form.rows_of_aux(outputs.aux)))

    def _book_batch_of_outputs(self, form: Form, outputs: Outputs) -> None:
        self._check_rows(FUN, outputs.fun)
        try:
            self._book_rows(FUN, outputs.fun, self._book_part)
        finally:  # the good rows count, even beside a bad one
            good = (row for row in map(int, self._rows_in([FUN])) if not self._is_failure(row))
            if (row := next(good, None)) is not None:
                with self._or_refused(range(self._count)):
                    for name, given in outputs.limits.items():
                        self._check_rows(_OWN + name, given)
                        self.book_all(_OWN + name, given)
                    form.check_limits(None, self._counts(outputs, row))
                    if form.has_aux:
                        self._aux.append((0, form.rows_of_aux(outputs.aux, self._count)))

    def _counts(self, outputs: Outputs, row: int) -> dict[str, int]:
        return {name: self._columns[_OWN + name][row].size for name in outputs.limits}

    @contextlib.contextmanager
    def _or_refused(self, rows: Iterable[int]) -> Iterator[None]:
        """A block without whose end those `rows` are not complete."""
        try:
            yield
        except BaseException:
            self._refused.update(rows)
            raise

    def book_batch(self, name: str, given: PyTree) -> None:
        """What a `batched` function returned for all the points.

        A list has what each point alone would give. So `(values, aux)` must be a tuple.
        """
        form = self._form if name == FUN else None
        if form is None or isinstance(given, list if form.has_aux else list | tuple):
            self._check_rows(name, given)
            self._book_rows(name, given, self._book_one, as_a_table=form is None)
        else:
            self._book_batch_of_outputs(form, form.opened(given))

    def _check_rows(self, name: str, given: PyTree) -> None:
        if (rows := rows_in(given)) != self._count:
            what = "one value and not a row of them" if rows is None else f"{rows} value(s)"
            raise ValueError(
                f"{name} returned {what} for {self._count} point(s); with batched=True it must "
                "return a value, or a row of them, for each row of x."
                + f" {WAYS_TO_RETURN_MORE}"
                * (name == FUN)
            )

    def _book_one(self, name: str, row: int, value: PyTree) -> None:
        self.book(row, {name: value})

    def book_all(self, name: str, given: PyTree) -> None:
        """A row for each point. The first bad one raises, once the good ones are booked."""
        self._book_rows(name, given, self._book_one)

    def _book_rows(
        self,
        name: str,
        given: PyTree,
        book: Callable[[str, int, PyTree], None],
        *,
        as_a_table: bool = True,
    ) -> None:
        table = as_array(given) if as_a_table else None
        if table is not None:
            refuse_booleans(name.removeprefix(_OWN), table)
            self._columns[name] = self._checked_table(name, table)
            return
        errors = []
        for row, value in enumerate(given):
            try:
                book(name, row, value)
            except (TypeError, ValueError) as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def _checked_table(self, name: str, table: np.ndarray) -> np.ndarray:
        if name != FUN:
            return table.reshape(len(table), -1)
        table = table.ravel() if table.size == len(table) else table
        if table.ndim > 1 or not has_failed(table):
            self._check(table)
        return table

    def _checked(self, name: str, row: int, given: PyTree) -> np.ndarray:
        shown = self._fun_name if name == FUN else name
        try:
            found = _of_one_point(name, given)
        except _NotNumbers:
            more = f" {WAYS_TO_RETURN_MORE}" * (name == FUN and self._form is not None)
            at = self._at(given, row)
            raise TypeError(f"{shown} gave {at}; give real numbers.{more}") from None
        if name != FUN or (found.ndim == 0 and math.isnan(found)):
            return found
        if self._model is None:
            self._check(found[None])
            self._model = row
        elif found.shape != (model := self._columns[FUN][self._model]).shape:
            raise ValueError(
                f"{shown} gave {self._at(model.tolist(), self._model)}, but "
                f"{self._at(found.tolist(), row)}; give as many values at every point."
            )
        return found

    def _at(self, given: PyTree, row: int) -> str:
        return f"{given!r} at x = {rows_of(self._points, row)}"

    def _is_failure(self, row: int) -> bool:
        column = self._columns[FUN]
        return (not isinstance(column, dict) or row in column) and has_failed(column[row])

    @property
    def complete(self) -> np.ndarray:
        """The rows that have all their values."""
        rows = self._rows_in(self._names)
        return np.setdiff1d(rows, list(self._refused)) if self._refused else rows

    def _rows_in(self, names: list[str]) -> np.ndarray:
        columns = (self._columns[name] for name in names)
        partial = [column.keys() for column in columns if isinstance(column, dict)]
        if not partial:
            return np.arange(self._count)
        return np.array(sorted(set(partial[0]).intersection(*partial[1:])), int)

    def values(self, rows: np.ndarray, tolerance: float, dtype: np.dtype) -> Values:
        """Of some `complete` rows. The objective's keep all their digits until `narrowed`."""
        tables = {name: self._table(name, rows) for name in self._names}
        fun, _ = tables.pop(FUN)
        for name, count in ((self._form and self._form.limits) or {}).items():
            own, is_even = self._table(_OWN + name, rows, np.full(count, np.nan))
            other, is_other_even = tables.get(name, (own[:, :0], True))
            tables[name] = np.hstack([own, other]), is_even and is_other_even
        with np.errstate(over="ignore", invalid="ignore"):
            limits = {name: table for name, (table, _) in tables.items()}
            values = with_aux(values_with(fun, limits, tolerance, dtype, np), self._aux_of(rows))
        is_even = all(is_even for _, is_even in tables.values())
        return values if is_even else values._replace(excess=None)

    def _aux_of(self, rows: np.ndarray) -> PyTree:
        if self._form is None or self._form.aux is None:
            return None
        whole = blank_rows(self._form.aux, self._count)
        for first, aux in self._aux:
            for table, part in zip(jax.tree.leaves(whole), jax.tree.leaves(aux), strict=True):
                table[first : first + len(part)] = part
        return rows_of(whole, rows)

    def _table(
        self, name: str, rows: np.ndarray, failure: PyTree = None
    ) -> tuple[np.ndarray, bool]:
        """Those rows as one array; and whether all were as long. If not, zeros fill up."""
        if not isinstance(column := self._columns.get(name, {}), dict):
            return column[rows], True
        found: list[PyTree] = [column.get(row, failure) for row in rows.tolist()]
        if len(shapes := {each.shape for each in found}) > 1:
            longest = max(shapes)
            found = [np.resize(a, longest) if a.size and has_failed(a) else a for a in found]
            if any(each.shape != longest for each in found):
                return np.array([np.pad(a, (0, longest[0] - len(a))) for a in found]), False
        return np.array(found), True
