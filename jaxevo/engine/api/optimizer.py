"""Ask and tell, for users who keep their own loop."""

import copy
import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxevo._core import checks
from jaxevo._core.context import own_settings
from jaxevo._core.jax_internals import is_x64, under_a_transformation
from jaxevo.algorithms import Algorithm
from jaxevo.engine.api.optimizer_file import ROW, OptimizerFile
from jaxevo.engine.api.rows import Rows, checked_rows
from jaxevo.engine.drivers.from_python.answers import ADDED, Answers
from jaxevo.engine.drivers.from_python.paused import take_up
from jaxevo.engine.drivers.from_python.stepper import Stepper
from jaxevo.engine.drivers.watch import Watch
from jaxevo.engine.plan import memory
from jaxevo.engine.plan.data import MAX_RUNS
from jaxevo.engine.plan.notice import Notice
from jaxevo.engine.plan.origin import origin_in
from jaxevo.engine.plan.setup import MAX_EVALS, Setup
from jaxevo.engine.plan.starts import encoded, refuse_unheld
from jaxevo.engine.plan.stop import Stop
from jaxevo.engine.run.intake import FUN, Ledger, has_failed, rows_in
from jaxevo.engine.run.noise import told_noise
from jaxevo.engine.run.state import Start
from jaxevo.engine.run.values import Values, refuse_other_limits
from jaxevo.engine.storage.archive import PathLike
from jaxevo.engine.storage.checkpoint import ALONE, content_of
from jaxevo.engine.storage.result import Result, Status
from jaxevo.engine.storage.trees import rows_of
from jaxevo.spaces import Space
from jaxevo.spaces.options import opened
from jaxevo.types import Key, PyTree

F = TypeVar("F", bound=Callable[..., object])


def _refuse_transformation() -> None:
    if under_a_transformation():
        raise TypeError(
            "Optimizer keeps its state in Python, so it cannot run under jit, vmap, scan or grad; "
            "use je.AskTell, which is the same search as pure functions."
        )


def _from_any_thread(method: F) -> F:
    """One at a time, and with the 64-bit switch of the thread that made the optimiser."""

    @functools.wraps(method)
    def call(self: "Optimizer", *args: object, **kwargs: object) -> object:
        with self._lock, jax.enable_x64(self._x64):
            return method(self, *args, **kwargs)

    return cast(F, call)


class Optimizer:
    """One run of `minimize`, with the evaluations left to the caller.

    The arguments mean what they do in `minimize`; `run` is the run's number. Without
    `max_evals` it goes on for as long as you ask and keeps no history. `noisy` says that the
    values you tell are random, with the effect of `jaxevo.noisy`. Any thread may use it.

    >>> import jaxevo as je
    >>> optimizer = Optimizer(je.GA(population=20), je.Box(-1, 1, shape=2), key=0, max_evals=990)
    >>> while not optimizer.done:
    ...     points = optimizer.ask()
    ...     optimizer.tell((points**2).sum(axis=1))
    >>> int(optimizer.result.evals), bool(optimizer.result.fun < 1e-4)
    (990, True)
    """

    @own_settings()
    def __init__(
        self,
        algorithm: Algorithm | None,
        space: Space,
        *,
        key: Key,
        max_evals: int | None = None,
        run: int = 0,
        target: float | None = None,
        x0: PyTree = None,
        history: int = 100,
        maximize: bool = False,
        checkpoint: PathLike | None = None,
        equality_tolerance: float = 1e-4,
        stop: Stop | None = None,
        noisy: bool = False,
    ) -> None:
        _refuse_transformation()
        setup = Setup(
            algorithm=algorithm,
            space=space,
            key=key,
            max_evals=MAX_EVALS if max_evals is None else max_evals,
            target=target,
            x0=x0,
            history=0 if max_evals is None else history,
            maximize=maximize,
            equality_tolerance=equality_tolerance,
            stop=stop,
            noise=told_noise(noisy),
            workers=1,
            origin=origin_in(content_of(checkpoint, ALONE)),
        )
        setup = dataclasses.replace(setup, space=space._for_python())
        task = setup.task()
        run = checks.whole("run", run, 0, MAX_RUNS)
        start = Start(np.array([run], np.int32), setup.own_x0(task, range(run, run + 1)))
        memory.require(*memory.footprint(task))
        self._notice = Notice(algorithm is None)
        self._notice.give(task)
        self._tolerance, self._asked, self._is_late = float(equality_tolerance), False, False
        self._saved, self._ended, state, answers = None, None, None, {}
        if checkpoint is not None:
            self._saved = OptimizerFile(checkpoint, setup, task, run)
            weakref.finalize(self, self._saved.close)
            table = self._saved.table
            take_up(task, table)
            tile, answers = next(table.tiles(ROW, lambda: 1), None), table.answers
            state, self._ended = (tile.state, None) if tile else (None, table.result)
        #: Which of constraints and equalities come with the values, once some have succeeded.
        self._limits = self._saved.limits if self._saved else None
        self._lock, self._x64 = threading.RLock(), is_x64()
        self._task, self._watch = task, Watch(setup.seconds)
        self._stepper = Stepper(task, start, state, self._watch)
        self._stepper.recall(ROW, answers)
        # Workers may still hold the rows of a step that was under way when the file was written.
        self._asked = state is not None or bool(answers)

    @_from_any_thread
    def __deepcopy__(self, memo: object) -> "Optimizer":
        """A twin that goes its own way. No array is ever changed in place, so it shares them."""
        if self._saved is not None:
            raise TypeError("An Optimizer with a checkpoint cannot be copied; copy the file.")
        twin = copy.copy(self)
        twin._lock, twin._stepper = threading.RLock(), copy.copy(self._stepper)
        return twin

    @property
    @_from_any_thread
    def done(self) -> bool:
        """Whether the run has ended; `result.status` says why. The time is looked at in `tell`."""
        return self._is_late or self._has_ended

    @property
    def _has_ended(self) -> bool:
        return self._ended is not None or not self._stepper.mask.any()

    def _refuse_if_ended(self, has_ended: bool) -> None:
        _refuse_transformation()
        if has_ended:
            raise RuntimeError(
                "The run has ended, so there is no more to ask, tell or add; see `done`."
            )

    @_from_any_thread
    def ask(self) -> PyTree:
        """The points to evaluate, as NumPy arrays with one row each.

        Their number may vary from step to step. Until all are told, it gives the same ones.
        """
        self._refuse_if_ended(self.done)
        self._asked = True
        return opened(self._stepper.ask(np.nonzero(self._stepper.mask))[0])

    @property
    @_from_any_thread
    def pending(self) -> np.ndarray:
        """The rows of `ask`'s points that have not been told. Each knows the step it is of."""
        return Rows.of(self._pending, self._stepper.steps)

    @property
    def _pending(self) -> np.ndarray:
        rows = np.flatnonzero(self._stepper.pending[self._stepper.mask])
        return rows[:0] if self._has_ended else rows

    @_from_any_thread
    @own_settings()
    def tell(
        self,
        values: ArrayLike,
        *,
        rows: ArrayLike | None = None,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
    ) -> None:
        """Give the values of the objective, and of any constraints, at the points asked.

        With `rows`, they are those of only some points, in any order; the search goes on once
        all are told. For an evaluation that failed, one NaN is enough. After an error nothing
        has changed.
        """
        self._refuse_if_ended(self._has_ended)
        if not self._asked:
            raise RuntimeError("There are no points to tell values for; call ask() first.")
        stepper = self._stepper
        asked = np.nonzero(stepper.mask)
        chosen = checked_rows(rows, len(asked[0]), self._pending, lambda: stepper.steps)
        told = {FUN: values, "constraints": constraints, "equalities": equalities}
        is_one = rows is not None and np.ndim(rows) == 0
        told = _as_rows(told, len(chosen), is_one, "points asked" if rows is None else "rows")
        if len(chosen):
            at = rows_of(asked, chosen)
            self._take(told, stepper.ask(at)[0], functools.partial(stepper.answers_at, at))

    @_from_any_thread
    @own_settings()
    def add(
        self,
        x: PyTree,
        values: ArrayLike,
        *,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
    ) -> None:
        """Hand in one point or several that were never asked for, such as old experiments.

        They cost none of the budget. `result` counts them at once, and the search does when the
        present step has been told. After an error nothing has changed.
        """
        self._refuse_if_ended(self._has_ended)
        task, genomes = self._task, encoded(self._task.space, x)
        told = {FUN: values, "constraints": constraints, "equalities": equalities}
        told = _as_rows(told, len(genomes), len(genomes) == 1, "points in x")
        refuse_unheld(task, task.space._holds(genomes, x))
        runs, points = np.zeros(len(genomes), int), jax.vmap(task.space.decode)(genomes)
        self._take(told, points, functools.partial(Answers, runs, runs + ADDED, np.array(genomes)))

    def _take(
        self, told: dict[str, PyTree], points: PyTree, answers: Callable[[Values], Answers]
    ) -> None:
        """All that was `told` for some `points`, or after an error none of it."""
        later, limits = copy.copy(self._stepper), self._limits
        ledger = Ledger(points, told, later.check, "values")
        for name, given in told.items():
            ledger.book_all(name, given)
        values = ledger.values(ledger.complete, self._tolerance, self._task.space.dtype)
        if not has_failed(values.fun):
            limits = [name for name in told if name != FUN]
            refuse_other_limits(limits if self._limits is None else self._limits, limits)
        self._notice.give_for(self._task, values)
        later.tell(answers(values))
        is_late = self._watch.is_over
        if self._saved is not None:
            self._saved.offer(later, limits, is_last=is_late or not later.mask.any())
        self._stepper, self._limits, self._is_late = later, limits, is_late
        self._asked &= later.answers is not None

    @property
    @_from_any_thread
    @own_settings()
    def result(self) -> Result:
        """The run so far. Its history holds only the points that have been reached."""
        stepper = self._stepper
        if self._ended is None and not stepper.started and stepper.answers is None:
            raise RuntimeError("There is no result yet; call ask() and tell() first.")
        result = rows_of(self._ended or stepper.result(), 0)
        history = rows_of(result.history, result.history.evals > 0)
        status = np.int32(Status.STOPPED) if self.done and not self._has_ended else result.status
        return jax.device_put(result._with(history=history, status=status))


def _as_rows(told: dict[str, PyTree], count: int, is_one: bool, what: str) -> dict[str, PyTree]:
    """Those that were given, with `count` rows each. If it `is_one` point, they may have none."""
    told = {name: given for name, given in told.items() if name == FUN or given is not None}
    if is_one and rows_in(told[FUN]) != 1:
        return {name: [given] for name, given in told.items()}
    for name, given in told.items():
        if (rows := rows_in(given)) != count:
            raise ValueError(
                f"{'values' if name == FUN else name} has {'no' if rows is None else rows} row(s); "
                f"give one row for each of the {count} {what}."
            )
    return told
