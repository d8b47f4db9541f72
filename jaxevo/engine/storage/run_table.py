"""What is known so far of each run of a search, however the runs are grouped."""

import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxevo.engine.storage.archive import FORMAT
from jaxevo.engine.storage.points import resized
from jaxevo.engine.storage.result import History, Result, Status, restored, stored
from jaxevo.engine.storage.trees import ByPath, blank_rows, by_path, rows_of
from jaxevo.types import Json, PyTree


class Tile(NamedTuple):
    """Rows to work on together, and their states by path if they were paused."""

    rows: np.ndarray
    state: ByPath | None


class RunTable:
    """A row for each run: its latest result and, for a checkpoint, what it takes to go on.

    Threads may note rows side by side. Each of `listeners` then gets the evaluations gained,
    where a run that has ended counts its whole budget.
    """

    def __init__(self, size: int, max_evals: int, workers: int | None = None) -> None:
        self._result: Result | None = None
        self.listeners: list[Callable[[int], None]] = []
        self.budget = max_evals  # that the rows were run with; `extend` raises it
        self.first_budget = max_evals  # which the default algorithm was sized for
        self.first_workers = workers  # likewise
        self.first_format = FORMAT  # of the file that the search began in
        self.keeps_states = False  # of the runs under way
        self.keeps_ends = False  # and of those that a larger budget would take further
        self.answers: dict[int, ByPath] = {}  # by row, the values of a step that is not complete
        self.torn = False  # whether a note was interrupted halfway
        self._lock = threading.Lock()
        self._spent, self._has_ended = np.zeros(size, np.int32), np.zeros(size, bool)
        self._states: dict[int, tuple[PyTree, int]] = {}  # a tile's, and the row's place in it

    @property
    def has_begun(self) -> bool:
        return self._result is not None

    @property
    def result(self) -> Result:
        """Of every row; zeros for those that have not begun. Some row must have."""
        assert self._result is not None
        return self._result

    def copy_of_result(self) -> Result:
        with self._lock:
            return jax.tree.map(np.copy, self.result)

    @property
    def spent(self) -> int:
        return int(self._spent.sum(dtype=np.int64))

    def _lacks_only_budget(self, result: Result) -> np.ndarray:
        for_good = np.isin(result.status, (Status.TARGET_REACHED, Status.CONVERGED))
        return (np.asarray(result.evals) >= self.budget) & ~for_good

    def note(
        self,
        rows: np.ndarray,
        result: Result,
        state: PyTree = None,
        answers: dict[int, ByPath] | None = None,
    ) -> None:
        """Take the latest of `rows`. `state` may be padded beyond them."""
        with self._lock:
            self.torn, gained = True, self._write(rows, result)
            if self.keeps_states:
                kept = ~self._has_ended[rows] | (self.keeps_ends & self._lacks_only_budget(result))
                for place, row in enumerate(rows.tolist()):
                    self._states.pop(row, None)
                    if kept[place] and state is not None:
                        self._states[row] = state, place
            for row in rows.tolist() if self.answers else ():
                self.answers.pop(row, None)
            self.answers |= answers or {}
            self.torn = False
        self._tell_listeners(gained)

    def keep(self, answers: dict[int, ByPath]) -> None:
        """Take the `answers` of rows that have no result yet."""
        with self._lock:
            self.answers |= answers
        self._tell_listeners(0)

    def _write(self, rows: np.ndarray, result: Result) -> int:
        # While all its evaluations fail, a search can only guess how many objectives it has.
        is_guess = self._result is not None and self._result.objectives != result.objectives
        if self._result is None or (is_guess and np.isin(np.flatnonzero(self._spent), rows).all()):
            size = len(self._spent)
            self._result = jax.tree.map(lambda a: np.zeros((size, *a.shape[1:]), a.dtype), result)
        # Nor can it know its aux, which is blank for those runs once others have shown it.
        if result.aux is None:
            result = result._with(aux=blank_rows(self.result.aux, len(rows)))
        elif self.result.aux is None:
            self._result = self.result._with(aux=blank_rows(result.aux, len(self._spent)))
        for whole, part in zip(*map(jax.tree.leaves, (self.result, result)), strict=True):
            whole[rows] = part
        self._has_ended[rows] = ended = result.status != Status.RUNNING
        spent = np.where(ended, self.budget, result.evals)
        gained, self._spent[rows] = np.sum(spent - self._spent[rows], dtype=np.int64), spent
        return int(gained)

    def _tell_listeners(self, gained: int) -> None:
        for listener in self.listeners:
            listener(gained)

    def unfinished(self, rows: np.ndarray) -> int:
        """How many of `rows` have not ended."""
        return int(np.count_nonzero(~self._has_ended[rows]))

    def mean_evals(self, rows: np.ndarray) -> float:
        """Of those among `rows` that have not ended."""
        return float(np.mean(self._spent[rows], where=~self._has_ended[rows]))

    def tiles(
        self, rows: np.ndarray, size: Callable[[], int], *, behind_first: bool = False
    ) -> Iterator[Tile]:
        """The work left among `rows`: paused runs first, or those that are furthest behind."""
        left = rows[~self._has_ended[rows]]
        left = left[np.argsort(self._spent[left], kind="stable")] if behind_first else left
        is_paused = np.isin(left, list(self._states))
        for paused in (False, True) if behind_first else (True, False):
            waiting = left[is_paused == paused]
            while len(waiting):
                own, waiting = np.split(waiting, [size()])
                yield Tile(own, self._state_of(own) if paused else None)

    def revise_states(self, revise: Callable[[ByPath], ByPath]) -> None:
        """Put `revise` of the states, by path, in their place."""
        self._states = self._revised(sorted(self._states), revise)

    def set_aside(self, rows: np.ndarray) -> None:
        """Copy the states of `rows` to the host, so that they keep no tile alive."""
        with self._lock:
            held = [row for row in rows.tolist() if row in self._states] if self._states else []
            self._states |= self._revised(held, lambda state: state)

    def _revised(
        self, rows: list[int], revise: Callable[[ByPath], ByPath]
    ) -> dict[int, tuple[PyTree, int]]:
        state = revise(self._state_of(np.array(rows))) if rows else None
        return {row: (state, place) for place, row in enumerate(rows)}

    def _state_of(self, rows: np.ndarray) -> ByPath:
        tiles: dict[int, tuple[PyTree, list[int], list[int]]] = {}
        for at, row in enumerate(rows.tolist()):
            state, place = self._states[row]
            _, places, own = tiles.setdefault(id(state), (state, [], []))
            places.append(place)
            own.append(at)
        found: ByPath = {}
        for state, places, own in tiles.values():
            for path, array in (state if isinstance(state, dict) else by_path(state)).items():
                if path not in found:
                    found[path] = np.zeros((len(rows), *array.shape[1:]), array.dtype)
                found[path][own] = array[places]
        return found

    def ends_without_state(self) -> int:
        """How many runs a larger budget would take further, if only their states had been kept."""
        if not self.has_begun:
            return 0
        rows = np.flatnonzero(self._lacks_only_budget(self.result))
        return len(np.setdiff1d(rows, list(self._states)))

    def extend(
        self,
        budget: int,
        revise: Callable[[ByPath], ByPath],
        respace: Callable[[History, np.ndarray], History],
    ) -> None:
        """Move to a larger `budget`. `respace` gets histories and the counts that they reach."""
        states, rows = self._revised(sorted(self._states), revise), np.flatnonzero(self._spent)
        if not len(rows):
            self.budget = budget
            return
        roomy = self.result._with(
            points=jax.tree.map(lambda a: resized(a, budget), self.result.points)
        )
        old = rows_of(roomy, rows)
        status: PyTree = np.where(self._lacks_only_budget(old), Status.RUNNING, old.status)
        history = respace(old.history, np.where(status == Status.RUNNING, old.evals, budget))
        with self._lock:
            self.torn, self.budget, self._states, self._result = True, budget, states, roomy
            gained = self._write(rows, old._with(status=status, history=history))
            self.torn = False
        self._tell_listeners(gained)

    def dump(self, *, to_go_on: bool = True) -> dict[str, Json]:
        """The runs that have begun, as a file holds them; with all that they need `to_go_on`."""
        with self._lock:
            rows = np.flatnonzero(self._spent)
            state_rows = np.array(sorted(self._states) if to_go_on else [], int)
            answers = self.answers.items() if to_go_on else ()
            return {
                "max_evals": self.budget,
                "first_max_evals": self.first_budget,
                "first_workers": self.first_workers,
                "first_format": self.first_format,
                "rows": rows,
                "result": stored(rows_of(self.result, rows)) if len(rows) else None,
                "state_rows": state_rows,
                "state": self._state_of(state_rows),
                "answers": [{"row": row, **own} for row, own in answers],
            }

    def restore(self, dump: dict[str, Json], like: PyTree) -> None:
        """Take in a `dump`, whose points have the structure of `like`."""
        self.budget, self.first_budget = dump["max_evals"], dump["first_max_evals"]
        self.first_format, self.first_workers = dump["first_format"], dump.get("first_workers")
        if dump["result"] is not None:
            self._write(dump["rows"], restored(dump["result"], like))
        for place, row in enumerate(dump["state_rows"].tolist()):
            self._states[row] = dump["state"], place
        self.answers |= {own.pop("row"): own for own in map(dict, dump["answers"])}
