"""Runs of a host objective: stepped from Python, a tile of them together."""

import contextlib
import functools
import math
import time
from collections.abc import Callable

import numpy as np

from jaxevo.engine.drivers.from_python.answers import Answers, kept_for, together
from jaxevo.engine.drivers.from_python.paused import take_up
from jaxevo.engine.drivers.from_python.stepper import Places, Stepper
from jaxevo.engine.drivers.scheduler import Scheduler
from jaxevo.engine.drivers.watch import Watch
from jaxevo.engine.plan import memory
from jaxevo.engine.plan.request import Request
from jaxevo.engine.run.host.calls import Calls
from jaxevo.engine.run.host.failures import Failures
from jaxevo.engine.run.host.objective import HostObjective
from jaxevo.engine.run.host.threads import keeping
from jaxevo.engine.run.intake import FUN, has_failed
from jaxevo.engine.storage.run_table import RunTable, Tile
from jaxevo.engine.storage.trees import rows_of
from jaxevo.types import PyTree

_TILE = 128  # the most runs whose points an executor gets together
_BATCHED_TILE = 4096  # and a batched objective
_NUMBERS = float, int, np.float32, np.integer


def _tile_size(request: Request) -> int:
    most = _BATCHED_TILE if request.host and request.host.batched else _TILE
    return max(1, min(most, 2**30 // memory.footprint(request.task)[0]))


def _is_usual(value: PyTree) -> bool:
    """Whether it is one number, which cannot be edited, and which every dtype holds."""
    is_number = isinstance(value, _NUMBERS)
    return is_number and not 1e38 < abs(value) < math.inf


class _Step:
    """The calls for the places `at` of a stepper's present step, whose runs are those `rows`."""

    def __init__(
        self,
        host: HostObjective,
        stepper: Stepper,
        rows: np.ndarray,
        at: Places,
        check: Callable[[np.ndarray], object],
        failures: Failures,
    ) -> None:
        self._host, self._at, self.mask = host, at, stepper.mask
        points, keys = stepper.ask(at)
        self.calls = Calls(host, points, rows[at[0]], keys, check, failures)

    def answers(self, stepper: Stepper, dtype: np.dtype) -> Answers | None:
        """Those that have come and that `stepper` lacks. They stay here until it has them."""
        ledger = self.calls.ledger
        rows = ledger.complete
        rows = rows[stepper.pending[rows_of(self._at, rows)]]
        if not len(rows):
            return None
        values = ledger.values(rows, self._host.equality_tolerance, dtype)
        return stepper.answers_at(rows_of(self._at, rows), values)


class _InHand:
    """A tile's runs, and the calls of their present step.

    Each step has a `mask` of its own, by which what was made for it is known.
    """

    def __init__(
        self, request: Request, table: RunTable, tile: Tile, watch: Watch, failures: Failures
    ) -> None:
        assert request.host is not None
        self._table, self.rows, self._watch = table, tile.rows, watch
        self._host, self._dtype, self._failures = request.host, request.task.space.dtype, failures
        self._give_notice = functools.partial(request.notice.give_for, request.task)
        self._args = [self._host.args_for(row) for row in self.rows.tolist() if self._host.is_plain]
        self._stepper = Stepper(request.task, request.starts(tile.rows), tile.state, watch)
        self._stepper.recall(tile.rows, table.answers)
        self._step: _Step | None = None
        self._made: tuple[np.ndarray | None, list[PyTree]] = None, []  # by `_plain_values`

    def _in_order(self, pending: np.ndarray) -> Places:
        """Under a time limit, each run gets one value before any gets its second."""
        return pending.T.nonzero()[::-1] if self._watch.has_limit else pending.nonzero()

    def _present_step(self) -> _Step:
        stepper = self._stepper
        if self._step is None or self._step.mask is not stepper.mask:
            at = self._in_order(stepper.pending)
            self._step = _Step(self._host, stepper, self.rows, at, stepper.check, self._failures)
            if self._made[0] is stepper.mask:
                self._step.calls.begin_with(self._made[1])
        return self._step

    def _take_answers(self) -> None:
        if answers := self._present_step().answers(self._stepper, self._dtype):
            self._stepper.tell(answers)
            self._give_notice(answers.values)

    def _plain_values(
        self, until: float, mask: np.ndarray, points: np.ndarray
    ) -> np.ndarray | None:
        """A step's values, without the books that would take longer than a step of few points.

        Anything unusual, be it a value, an error or the clock, leaves the step to `Calls`.
        """
        fun, args = self._host.one_by_one[FUN], self._args
        values, made = np.zeros(mask.shape, self._dtype), list[PyTree]()
        self._made = mask, made
        for run, slot in zip(*self._in_order(mask), strict=True):
            made.append(value := fun(points[run, slot].copy(), *args[run]))
            if not _is_usual(value) or time.perf_counter() > until:
                return None
            values[run, slot] = value
        return values

    def advance(self, seconds: float) -> bool:
        until, stepper = time.perf_counter() + seconds, self._stepper
        while np.count_nonzero(stepper.mask):
            self._present_step().calls.work(until - time.perf_counter())
            self._take_answers()
            if self._host.is_plain and stepper.takes_plain_values and time.perf_counter() < until:
                stepper.step_while(functools.partial(self._plain_values, until))
                self._take_answers()
            if time.perf_counter() > until:
                break
        stepper.note_in(self._table, self.rows)
        return True

    @property
    def has_answers(self) -> bool:
        return self._stepper.answers is not None

    def make_one_call(self) -> None:
        stepper = self._stepper
        at = rows_of(np.nonzero(stepper.pending), slice(None if self._host.batched else 1))
        self._step = _Step(self._host, stepper, self.rows, at, stepper.check, self._failures)
        self._step.calls.work()
        self.put_down(is_cut_short=False)

    def note_failures(self) -> None:
        """The number of objectives in the table is then a guess."""
        if answers := self._stepper.answers:
            self._table.note(self.rows, self._stepper.result(), None, answers.by_row(self.rows))

    def cancel(self) -> None:
        self._present_step().calls.cancel()

    def put_down(self, *, is_cut_short: bool) -> None:
        """Keep every value there is, and wait for those under way unless the call `is_cut_short`.

        What cut it short may have made calls fail, as Ctrl-C does to a simulator's process. So
        the last failures are then left for a resume to repeat.
        """
        until = -math.inf if is_cut_short else math.inf
        with contextlib.ExitStack() as last:
            last.callback(self._stepper.note_in, self._table, self.rows)
            last.callback(self._take_answers)
            self._present_step().calls.wait(until, books_failures=not is_cut_short)


def _is_guess(table: RunTable, rows: np.ndarray) -> bool:
    """Whether its result holds no more than the failures of some incomplete first populations."""
    if table.unfinished(rows) < len(rows) or next(table.tiles(rows, lambda: 1)).state is not None:
        return False
    return has_failed(table.result.fun[table.result.evals > 0])


def _objectives(
    request: Request, table: RunTable, rows: np.ndarray, watch: Watch, failures: Failures
) -> int | None:
    """How many values the objective returns. The evaluations that show it are kept as answers.

    A failure shows nothing, so they go on until one succeeds or the first population ends. If time
    is up before that, the answer is None.
    """
    if table.has_begun and not _is_guess(table, rows):
        return table.result.objectives
    assert request.host is not None
    host, dtype = request.host, request.task.space.dtype
    own = rows[: _tile_size(request) if host.batched else 1]
    stepper = Stepper(request.task, request.starts(own), watch=watch)
    stepper.answers = kept_for(own, table.answers, dtype)
    has_called, at_once = False, None if host.batched else request.setup.workers
    while stepper.answers is None or (
        has_failed(stepper.answers.values.fun) and np.any(stepper.pending)
    ):
        if has_called and watch.is_over:
            return None
        has_called = True
        at = rows_of(np.nonzero(stepper.pending), slice(at_once))
        step = _Step(host, stepper, own, at, lambda fun: None, failures)
        try:
            step.calls.work()
        finally:
            if new := step.answers(stepper, dtype):
                stepper.answers = together([each for each in (stepper.answers, new) if each], dtype)
                table.keep(stepper.answers.by_row(own))
    return stepper.answers.values.fun[0].size


def solve_on_host(request: Request, table: RunTable, rows: np.ndarray, watch: Watch) -> None:
    """Finish `rows` of `table`, unless the call is stopped."""
    assert request.host is not None
    failures = Failures()
    with failures.warning_on_error(), keeping(request.host.executor):
        _solve(request, table, rows, watch, failures)
    failures.warn()


def _solve(
    request: Request, table: RunTable, rows: np.ndarray, watch: Watch, failures: Failures
) -> None:
    objectives = (
        _objectives(request, table, rows, watch, failures) if request.default_is_open else 1
    )
    with watch.compiling():
        request = request.settled(objectives or 1)
        take_up(request.task, table)
        size, in_hand = _tile_size(request), list[_InHand]()
    if objectives is not None:
        request.give_notice()

    def begin(tile: Tile) -> _InHand:
        in_hand[:] = [each for each in in_hand if table.unfinished(each.rows)]
        in_hand.append(_InHand(request, table, tile, watch, failures))
        return in_hand[-1]

    room = memory.spare() / (size * memory.state_bytes(request.task))
    tiles = table.tiles(rows, lambda: size, behind_first=watch.may_stop)
    try:
        if objectives is None:
            begin(next(tiles))
        else:
            Scheduler(table, rows, watch, begin=begin, tiles=tiles, room=room).take_all()
        _put_down(in_hand, table, is_cut_short=False)
        _see_to_a_result(in_hand, table)
    except BaseException:
        with contextlib.suppress(Exception):  # the first error is the one to report
            _put_down(in_hand, table, is_cut_short=True)
        raise


def _see_to_a_result(in_hand: list[_InHand], table: RunTable) -> None:
    """Time may be up before a worker has begun, or when there are only failures."""
    if not (table.has_begun or any(each.has_answers for each in in_hand)):
        in_hand[0].make_one_call()
    if not table.has_begun:
        for each in in_hand:
            each.note_failures()


def _put_down(in_hand: list[_InHand], table: RunTable, *, is_cut_short: bool) -> None:
    """All of them, whichever raise."""
    unfinished = [each for each in in_hand if table.unfinished(each.rows)]
    with contextlib.ExitStack() as last:
        for each in unfinished:
            last.callback(each.put_down, is_cut_short=is_cut_short)
        for each in unfinished:
            each.cancel()
