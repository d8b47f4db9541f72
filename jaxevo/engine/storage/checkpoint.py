"""Saving tables as the work goes on, and taking them up again."""

import threading
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxevo.engine.storage import archive
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.types import Json, PyTree

_SHARE = 0.02  # of the elapsed time that saving may take


def _agree(saved: object, given: object) -> bool:
    if not (isinstance(saved, np.ndarray) and isinstance(given, np.ndarray)):
        return type(saved) is type(given) and saved == given
    # An objective's sample values: another machine may round them differently.
    close = np.finfo(given.dtype).eps ** 0.5 / 10
    return saved.shape == given.shape and np.allclose(saved, given, close, 0, equal_nan=True)


def first_difference(saved: dict[str, Json], given: dict[str, Json]) -> str | None:
    """In words, the first setting that is not the same in both."""
    for name in saved | given:
        old, new = saved.get(name, "the default"), given.get(name, "the default")
        if not _agree(old, new):
            shown = isinstance(old, str) and isinstance(new, str)
            return f"{name}: {old}, but here it is {new}" if shown else f"another {name}"
    return None


def _grown(saved: dict[str, Json], given: dict[str, Json]) -> dict[str, Json]:
    """`saved`, with the budgets that are `given` where those are larger."""
    budgets = (name for name in saved.keys() & given.keys() if name.split()[0] == "max_evals")
    return saved | {name: given[name] for name in budgets if int(given[name]) > int(saved[name])}


def own_path(path: archive.PathLike, place: tuple[int, int]) -> Path:
    """The file of the process at that `place`."""
    path, (index, count) = archive.as_path("checkpoint", path), place
    return path.with_name(f"{path.name}.{index}-of-{count}") if count > 1 else path


class Checkpoint:
    """A file that follows some tables. As a context manager, it saves on the way out.

    Args:
        settings: Everything that decides the results. A file made with others is refused,
            unless they differ only in a smaller budget.
        searches: Each table, with a point that has the structure of its `x`.
        notes: What else the file holds.
        allowance: Seconds that saving may take before its share of the time limits it.
        place: This process's index, and how many share the searches, each with its own file.
    """

    def __init__(
        self,
        path: archive.PathLike,
        kind: str,
        settings: dict[str, Json],
        searches: Sequence[tuple[RunTable, PyTree]],
        notes: dict[str, Json],
        *,
        allowance: float = 0.02,
        place: tuple[int, int] = (0, 1),
    ) -> None:
        self.path = own_path(path, place)
        self._kind, self._notes = kind, {"settings": settings, **notes}
        self._tables = [table for table, _ in searches]
        self._lock, self._unsaved = threading.Lock(), False
        self._began, self._allowance = time.perf_counter(), allowance
        for table in self._tables:
            table.keeps_states = True
        if self.path.exists():
            for (table, like), dump in zip(searches, self._read(settings), strict=True):
                self._restore(table, dump, like)
        else:
            self.save()  # so that a path that cannot be written fails before the work
        archive.remove_drafts(self.path)
        for table in self._tables:
            table.listeners.append(self._changed)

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

    def _read(self, settings: dict[str, Json]) -> list[Json]:
        advice = "It was left as it is; choose another path, or remove it to start afresh."
        try:
            content = archive.read(self.path)
        except ValueError as error:
            raise ValueError(f"checkpoint {error} {advice}") from None
        if "settings" not in content or content["kind"] != self._kind:
            fault = f"holds a {content['kind']}, not a checkpoint of this call"
        elif difference := first_difference(_grown(content["settings"], settings), settings):
            fault = f"was made with {difference}"
        else:
            return content["searches"]
        raise ValueError(f"checkpoint {str(self.path)!r} {fault}. {advice}")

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
        searches = [table.dump() for table in self._tables]
        try:
            archive.write(self.path, self._kind, {**self._notes, "searches": searches})
        except KeyboardInterrupt:
            self._unsaved = True
            raise
        self._allowance -= time.perf_counter() - began

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *_: object) -> None:
        if self._unsaved and not any(table.torn for table in self._tables):
            self.save()
