"""What is known so far of each run of a search, however the runs are grouped."""

import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxevo.engine.storage.result import Result, Status, restored, rows_of, stored
from jaxevo.engine.storage.trees import ByPath, by_path
from jaxevo.types import Json, PyTree


class Tile(NamedTuple):
    """Rows to work on together, and their states by path if they were paused."""

    rows: np.ndarray
    state: ByPath | None


class RunTable:
    """A row for each run: its latest result and, while it is under way, its state.

    Threads may note rows side by side. Each of `listeners` then gets the evaluations gained,
    where a run that has ended counts its whole budget.
    """

    def __init__(self, size: int, max_evals: int) -> None:
        self._result: Result | None = None
        self.listeners: list[Callable[[int], None]] = []
        self.keeps_states = False
        self.torn = False  # whether a note was interrupted halfway
        self._max_evals, self._lock = max_evals, threading.Lock()
        self._spent = np.zeros(size, np.int32)  # 0 until a run has begun
        self._states: dict[
            int, tuple[PyTree, int]
        ] = {}  # a tile's state, and the row's place in it

    @property
    def has_begun(self) -> bool:
        return self._result is not None

    @property
    def result(self) -> Result:
        """Of every row; zeros for those that have not begun. Some row must have."""
        assert self._result is not None
        return self._result

    @property
    def spent(self) -> int:
        return int(self._spent.sum(dtype=np.int64))

    def note(self, rows: np.ndarray, result: Result, state: PyTree = None) -> None:
        """Take the latest of `rows`. `state` may be padded beyond them."""
        running = result.status == Status.RUNNING
        spent = np.where(running, result.evals, self._max_evals)
        with self._lock:
            self.torn, size = True, len(self._spent)
            if self._result is None:
                self._result = jax.tree.map(
                    lambda a: np.zeros((size, *a.shape[1:]), a.dtype), result
                )
            for whole, part in zip(*map(jax.tree.leaves, (self.result, result)), strict=True):
                whole[rows] = part
            gained = int(np.sum(spent - self._spent[rows], dtype=np.int64))
            self._spent[rows] = spent
            for place, row in enumerate(rows.tolist() if self.keeps_states else ()):
                self._states.pop(row, None)
                if running[place]:
                    self._states[row] = state, place
            self.torn = False
        for listener in self.listeners:
            listener(gained)

    def unfinished(self, rows: np.ndarray) -> int:
        """How many of `rows` have not ended."""
        return len(self._states) + int(np.count_nonzero(self._spent[rows] == 0))

    def tiles(self, rows: np.ndarray, size: int) -> Iterator[Tile]:
        """The work left among `rows`, paused runs first."""
        paused, fresh = np.array(sorted(self._states), int), rows[self._spent[rows] == 0]
        for at in range(0, len(paused), size):
            yield Tile(paused[at : at + size], self._state_of(paused[at : at + size]))
        for at in range(0, len(fresh), size):
            yield Tile(fresh[at : at + size], None)

    def revise_states(self, revise: Callable[[ByPath], ByPath]) -> None:
        """Put `revise` of the paused runs' states, by path, in their place."""
        if paused := sorted(self._states):
            state = revise(self._state_of(np.array(paused)))
            self._states = {row: (state, place) for place, row in enumerate(paused)}

    def _state_of(self, rows: np.ndarray) -> ByPath:
        held = [self._states[row] for row in rows.tolist()]
        arrays = {key: by_path(state) for key, state in {id(s): s for s, _ in held}.items()}
        return {
            path: np.stack([arrays[id(state)][path][place] for state, place in held])
            for path in next(iter(arrays.values()), {})
        }

    def dump(self) -> dict[str, Json]:
        """The runs that have begun, as a file holds them."""
        with self._lock:
            rows = np.flatnonzero(self._spent)
            if not len(rows):
                return {"rows": rows, "result": None}
            state = self._state_of(np.array(sorted(self._states), int))
            return {"rows": rows, "result": stored(rows_of(self.result, rows)), "state": state}

    def restore(self, dump: dict[str, Json], like: PyTree) -> None:
        """Take in a `dump`, whose points have the structure of `like`."""
        if dump["result"] is not None:
            rows, result = dump["rows"], restored(dump["result"], like)
            running = result.status == Status.RUNNING
            self.note(rows[~running], rows_of(result, ~running))
            self.note(rows[running], rows_of(result, running), dump["state"])
