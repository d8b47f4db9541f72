"""Saving tables as the work goes on, and taking them up again."""

import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from jaxevo._core import checks
from jaxevo.engine.storage import archive
from jaxevo.engine.storage.result import Result, restored
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.types import Json, PyTree

ALONE = 0, 1  # the place of a process that shares its searches with no other
_SHARE = 0.02  # of the elapsed time that saving may take
_ADVICE = "It was left as it is; choose another path, or remove it to start afresh."


class Verdict(NamedTuple):
    """How a call's problem compares with a file's. With neither of these, it is the same."""

    change: str | None = None  # what is known to differ
    doubt: str | None = None  # what was edited, with no effect that could be found


class Problem(Protocol):
    """What a search is of; see `plan/identity.py`."""

    def record(self) -> Json: ...

    def note_scratch(self) -> bool: ...

    def other_argument(self, saved: Json) -> str | None: ...

    def compared(self, saved: Json, result: Result | None, runs: np.ndarray) -> Verdict: ...


class Search(NamedTuple):
    """One of those that a file follows."""

    table: RunTable
    point: PyTree  # has the structure of its `x`
    problem: Problem


def first_difference(saved: dict[str, Json], given: dict[str, Json]) -> str | None:
    """In words, the first setting that is not the same in both."""
    for name in saved | given:
        old, new = saved.get(name, "the default"), given.get(name, "the default")
        if old != new:
            return f"{name.replace('bounds', 'bounds or options', 1)}: {old}, but here it is {new}"
    return None


def _grown(saved: dict[str, Json], given: dict[str, Json]) -> dict[str, Json]:
    """`saved`, with the budgets that are `given` where those are larger."""
    budgets = (name for name in saved.keys() & given.keys() if name.split()[0] == "max_evals")
    return saved | {name: given[name] for name in budgets if int(given[name]) > int(saved[name])}


def own_path(path: archive.PathLike, place: tuple[int, int]) -> Path:
    """The file of the process at that `place`."""
    path, (index, count) = archive.as_path("checkpoint", path), place
    return path.with_name(f"{path.name}.{index}-of-{count}") if count > 1 else path


def content_of(path: archive.PathLike | None, place: tuple[int, int]) -> dict[str, Json] | None:
    """If there is a checkpoint. Of any other file, `Checkpoint` will say what is wrong."""
    try:
        content = {} if path is None else archive.read(own_path(path, place))
    except (OSError, ValueError, TypeError):
        return None
    return content if "settings" in content else None


class Checkpoint:
    """A file that follows some tables. As a context manager, it saves as they change.

    Args:
        settings: What decides the results, as text. A file made with others, or for another
            problem, is refused, unless they differ only in a smaller budget.
        notes: What else the file holds. One that is None is taken from the file.
        allowance: Seconds that saving may take before its share of the time limits it.
        place: This process's index, and how many share the searches, each with its own file.
    """

    def __init__(
        self,
        path: archive.PathLike,
        kind: str,
        settings: dict[str, Json],
        searches: Sequence[Search],
        notes: dict[str, Json],
        *,
        allowance: float = 0.02,
        place: tuple[int, int] = ALONE,
    ) -> None:
        self.path, self.notes = own_path(path, place), {"settings": settings, **notes}
        self._kind, self._searches = kind, searches
        self._tables = [search.table for search in searches]
        self._lock, self._unsaved, self._allowance = threading.Lock(), False, allowance
        for table in self._tables:
            table.keeps_states = True
        if self.path.exists():
            content = self._read(settings)
            self.notes |= {name: content.get(name) for name in notes if notes[name] is None}
            for search, dump in zip(searches, content["searches"], strict=True):
                self._check(search, dump)
                self._restore(search.table, dump, search.point)
        else:
            for search in searches:
                search.problem.record()  # which may compile, and so is not timed as a save
            self.save()  # so that a path that cannot be written fails before the work
        self._began = time.perf_counter()
        archive.remove_drafts(self.path)

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(f"checkpoint {str(self.path)!r} {fault}. {_ADVICE}")

    def _check(self, search: Search, dump: dict[str, Json]) -> None:
        result = dump["result"] and restored(dump["result"], search.point)
        change, doubt = search.problem.compared(dump["problem"], result, dump["rows"])
        if change:
            raise self._refusal(f"was made with {change}")
        if doubt:
            checks.warn(
                f"{doubt} changed since checkpoint {str(self.path)!r} was saved. The values that "
                "it holds do not show whether that makes it another problem, so the search goes "
                "on from it. If it is another, remove the checkpoint.",
                RuntimeWarning,
            )

    def _restore(self, table: RunTable, dump: dict[str, Json], like: PyTree) -> None:
        budget = table.budget
        table.restore(dump, like)
        if budget > table.budget and (lost := table.ends_without_state()):
            raise ValueError(
                f"checkpoint {str(self.path)!r} holds no state for {lost:,} finished run(s), so "
                f"they cannot go on from max_evals={table.budget} to {budget}. Format 1 kept none, "
                "nor does a search whose states are too large. It was left as it is; start "
                "another search from its points, with x0=je.per_run(je.load(path).x)."
            )

    def _read(self, settings: dict[str, Json]) -> dict[str, Json]:
        try:
            content = archive.read(self.path)
        except ValueError as error:
            raise ValueError(f"checkpoint {error} {_ADVICE}") from None
        if "settings" not in content or content["kind"] != self._kind:
            raise self._refusal(f"holds a {content['kind']}, not a checkpoint of this call")
        if difference := first_difference(_grown(content["settings"], settings), settings):
            if difference.startswith(("args:", "run_args:")):  # whose digests say nothing to a user
                path = self._searches[0].problem.other_argument(content["searches"][0]["problem"])
                difference = f"another {path}" if path else difference
            raise self._refusal(f"was made with {difference}")
        return content

    @property
    def due(self) -> bool:
        return self._allowance + _SHARE * (time.perf_counter() - self._began) > 0

    def _changed(self, gained: int) -> None:
        self._unsaved = True
        if self.due and self._lock.acquire(blocking=False):
            try:
                self.save()
            finally:
                self._lock.release()

    def save(self) -> None:
        began, self._unsaved = time.perf_counter(), False
        searches = [
            each.table.dump() | {"problem": each.problem.record()} for each in self._searches
        ]
        try:
            archive.write(self.path, self._kind, {**self.notes, "searches": searches})
        except KeyboardInterrupt:
            self._unsaved = True
            raise
        self._allowance -= time.perf_counter() - began

    def __enter__(self) -> "Checkpoint":
        for table in self._tables:
            table.listeners.append(self._changed)
        return self

    def __exit__(self, *_: object) -> None:
        for table in self._tables:  # a slice may outlast the call, and a later one own the file
            table.listeners.remove(self._changed)
        began = time.perf_counter()
        try:
            for search in self._searches:
                self._unsaved |= search.problem.note_scratch()
        finally:
            self._allowance -= time.perf_counter() - began
            with self._lock:
                if self._unsaved and not any(table.torn for table in self._tables):
                    self.save()
