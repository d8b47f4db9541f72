"""Runs of a host objective: stepped from Python, a tile of them together."""

import contextlib
import functools
import math
import time
from collections.abc import Sequence

import numpy as np

from jaxevo.engine.drivers.stepper import Places, Stepper, take_up
from jaxevo.engine.drivers.turns import Turns
from jaxevo.engine.drivers.watch import Watch
from jaxevo.engine.plan import memory
from jaxevo.engine.plan.request import Request
from jaxevo.engine.run.host_calls import Calls
from jaxevo.engine.storage.result import rows_of
from jaxevo.engine.storage.run_table import RunTable, Tile
from jaxevo.types import PyTree

_TILE = 128  # the most runs whose points an executor gets together
_BATCHED_TILE = 4096  # and a batched objective
_NUMBERS = float, int, np.float32, np.integer


def _tile_size(request: Request) -> int:
    most = _BATCHED_TILE if request.host and request.host.batched else _TILE
    return max(1, min(most, 2**30 // memory.footprint(request.task)[0]))


def _calls(
    request: Request, stepper: Stepper, rows: np.ndarray, at: Places, made: Sequence[PyTree] = ()
) -> Calls:
    assert request.host is not None
    points, keys = stepper.ask(at)
    return Calls(request.host, points, rows[at[0]], keys, made)


def _is_usual(value: PyTree) -> bool:
    """Whether it is one number that every dtype holds."""
    return isinstance(value, _NUMBERS) and not 1e38 < abs(value) < math.inf  # type: ignore[operator]


class _InHand:
    """A tile's runs, and the calls of their present step."""

    def __init__(self, request: Request, table: RunTable, tile: Tile, watch: Watch) -> None:
        assert request.host is not None
        self._request, self._table, self.rows, self._watch = request, table, tile.rows, watch
        self._host, self._dtype = request.host, request.task.space.dtype
        self._args = [self._host.args_for(row) for row in self.rows.tolist() if self._host.is_plain]
        self._stepper = Stepper(request.task, request.starts(tile.rows), tile.state, watch)
        self._stepper.recall(tile.rows, table.answers)
        self._asked: tuple[Places, Calls] | None = None

    def _in_order(self, pending: np.ndarray) -> Places:
        """Under a time limit, each run gets one value before any gets its second."""
        return pending.T.nonzero()[::-1] if self._watch.has_limit else pending.nonzero()

    def _ask(self, made: Sequence[PyTree] = ()) -> tuple[Places, Calls]:
        at = self._in_order(self._stepper.pending)
        return at, _calls(self._request, self._stepper, self.rows, at, made)

    def _take_answers(self) -> None:
        if self._asked is None:
            return
        at, calls = self._asked
        if taken := calls.taken(self._dtype):
            self._asked = self._asked if calls.left else None
            which, values = taken
            self._stepper.tell_at((at[0][which], at[1][which]), values)

    def _plain_values(
        self, until: float, mask: np.ndarray, points: np.ndarray
    ) -> np.ndarray | None:
        """A step's values, without the books that would take longer than a step of few points.

        Anything unusual, be it a value, an error or the clock, leaves the step to `Calls`.
        """
        fun, args = self._host.one_by_one["fun"], self._args
        values, made = np.zeros(mask.shape, self._dtype), list[PyTree]()
        try:
            for run, slot in zip(*self._in_order(mask), strict=True):
                made.append(value := fun(points[run, slot].copy(), *args[run]))
                if not _is_usual(value) or time.perf_counter() > until:
                    return None
                values[run, slot] = value
            made = []
            return values
        finally:
            if made:
                self._asked = self._ask(made)

    def advance(self, seconds: float) -> None:
        until, stepper = time.perf_counter() + seconds, self._stepper
        while np.count_nonzero(stepper.mask):
            self._asked = self._asked or self._ask()
            self._asked[1].work(until - time.perf_counter())
            self._take_answers()
            if self._host.is_plain and stepper.can_sprint and time.perf_counter() < until:
                stepper.sprint(functools.partial(self._plain_values, until))
            if time.perf_counter() > until:
                break
        self._take_answers()
        stepper.note_in(self._table, self.rows)

    def cancel(self) -> None:
        if self._asked is not None:
            self._asked[1].cancel()

    def put_down(self, *, waits: bool) -> None:
        """Keep every value there is; if it `waits`, also those that an executor is working on."""
        if self._asked is not None and waits:
            self._asked[1].wait()
        try:
            self._take_answers()
        finally:
            self._stepper.note_in(self._table, self.rows)


def _objectives(request: Request, table: RunTable, rows: np.ndarray, watch: Watch) -> int:
    """How many values the objective returns. The evaluations that show it are kept as answers."""
    if table.has_begun:
        return table.result.objectives
    if not table.answers:
        is_batched = request.host is not None and request.host.batched
        own = rows[: _tile_size(request) if is_batched else 1]
        stepper = Stepper(request.task, request.starts(own), watch=watch)
        at = rows_of(np.nonzero(stepper.mask), slice(None if is_batched else 1))
        calls = _calls(request, stepper, own, at)
        calls.work()
        _, values = calls.taken(request.task.space.dtype)  # type: ignore[misc]
        table.answers = stepper.answers_at(at, values).by_row(own)
    return next(iter(table.answers.values()))["fun"][0].size


def solve_on_host(request: Request, table: RunTable, rows: np.ndarray, watch: Watch) -> None:
    """Finish `rows` of `table`, unless the call is stopped."""
    if request.default_is_open:
        objectives = _objectives(request, table, rows, watch)
    with watch.compiling():
        request = request.settled(objectives) if request.default_is_open else request
        take_up(request.task, table)
        size, in_hand = _tile_size(request), list[_InHand]()

    def begin(tile: Tile) -> _InHand:
        in_hand[:] = [each for each in in_hand if table.unfinished(each.rows)]
        in_hand.append(_InHand(request, table, tile, watch))
        return in_hand[-1]

    room = memory.spare() / (size * memory.state_bytes(request.task))
    try:
        Turns(table, rows, watch, begin=begin, size=lambda: size, room=room).take_all()
        _put_down(in_hand, table, waits=True)
    except BaseException:
        with contextlib.suppress(Exception):  # the first error is the one to report
            _put_down(in_hand, table, waits=False)
        raise


def _put_down(in_hand: list[_InHand], table: RunTable, *, waits: bool) -> None:
    unfinished = [each for each in in_hand if table.unfinished(each.rows)]
    for each in unfinished:
        each.cancel()
    for each in unfinished:
        each.put_down(waits=waits)
