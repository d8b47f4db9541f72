"""Ask and tell, for users who keep their own loop."""

import copy
import dataclasses
import weakref
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxevo._core import checks
from jaxevo._core.context import own_settings
from jaxevo.algorithms import Algorithm
from jaxevo.engine.drivers.answers import ADDED, Answers
from jaxevo.engine.drivers.stepper import Stepper, take_up
from jaxevo.engine.drivers.watch import Watch
from jaxevo.engine.plan import memory
from jaxevo.engine.plan.data import MAX_RUNS
from jaxevo.engine.plan.fingerprint import fingerprint_of
from jaxevo.engine.plan.setup import MAX_EVALS, Setup, origin_of
from jaxevo.engine.plan.starts import encoded
from jaxevo.engine.plan.stop import Stop
from jaxevo.engine.run import waiting
from jaxevo.engine.run.host_values import Told, read_values, rows_in
from jaxevo.engine.run.noise import told_noise
from jaxevo.engine.run.state import Start
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.archive import PathLike
from jaxevo.engine.storage.checkpoint import Checkpoint
from jaxevo.engine.storage.result import Result, Status, rows_of
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.fast.programs import under_a_transformation
from jaxevo.spaces import BitCoded, Space
from jaxevo.spaces.options import opened
from jaxevo.types import Genomes, Json, Key, PyTree

_ROW = np.arange(1)


def _refuse_transformation() -> None:
    if under_a_transformation():
        raise TypeError(
            "Optimizer keeps its state in Python, so it cannot run under jit, vmap, scan or grad; "
            "use je.AskTell, which is the same search as pure functions."
        )


class _Saved:
    """An optimiser's checkpoint. It outlives the optimiser, to save the last steps at exit."""

    def __init__(self, path: PathLike, settings: dict[str, Json], task: Task) -> None:
        self.table = RunTable(1, int(task.max_evals))
        self.table.keeps_ends = True
        self._behind: Stepper | None = None
        held, notes = [(self.table, task.point)], {"one_run": True}
        self._file = Checkpoint(path, "result", settings, held, notes, allowance=1.0)
        self._seen = self._stamp()

    def _stamp(self) -> object:
        found = self._file.path.exists() and self._file.path.stat()
        return found and (found.st_ino, found.st_mtime_ns)

    def offer(self, stepper: Stepper, is_last: bool) -> None:
        if self._file.due or is_last:
            self._save(stepper)
        else:
            self._behind = stepper

    def _save(self, stepper: Stepper) -> None:
        with self._file:
            stepper.note_in(self.table, _ROW)
        self._behind, self._seen = None, self._stamp()

    def close(self) -> None:
        """Save what is unsaved, unless a later optimiser has taken the file over."""
        if self._behind is not None and self._stamp() == self._seen:
            self._save(self._behind)


class Optimizer:
    """One run of `minimize`, with the evaluations left to the caller.

    The arguments mean what they do in `minimize`; `run` is the run's number. Without
    `max_evals` it goes on for as long as you ask and keeps no history. `noisy` says that the
    values you tell are random, with the effect of `jaxevo.noisy`.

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
        )
        setup = dataclasses.replace(setup, space=space._for_python())
        task = setup.task()
        run = checks.whole("run", run, 0, MAX_RUNS)
        start = Start(np.array([run], np.int32), setup.own_x0(task, range(run, run + 1)))  # type: ignore[arg-type]
        memory.require(*memory.footprint(task))
        self._tolerance, self._asked, self._is_late = float(equality_tolerance), False, False
        self._saved, self._ended, state, answers = None, None, None, {}
        if checkpoint is not None:
            settings = fingerprint_of(setup, task, range(run, run + 1))
            self._saved = _Saved(checkpoint, settings, task)
            weakref.finalize(self, self._saved.close)
            table = self._saved.table
            task = dataclasses.replace(setup, origin=origin_of(table, setup.max_evals)).task()
            take_up(task, table)
            tile, answers = next(table.tiles(_ROW, lambda: 1), None), table.answers
            state, self._ended = (tile.state, None) if tile else (None, table.result)
        self._task, self._watch = task, Watch(setup.seconds)
        self._stepper = Stepper(task, start, state, self._watch)
        self._stepper.recall(_ROW, answers)
        # Workers may still hold the rows of a step that was under way when the file was written.
        self._asked = state is not None or bool(answers)

    @property
    def done(self) -> bool:
        """Whether the run has ended; `result.status` says why. The time is looked at in `tell`."""
        return self._is_late or self._has_ended

    @property
    def _has_ended(self) -> bool:
        return self._ended is not None or not self._stepper.mask.any()

    def _refuse_if_ended(self, has_ended: bool) -> None:
        _refuse_transformation()
        if has_ended:
            raise RuntimeError("The run has ended; check `done` before asking, and read `result`.")

    def ask(self) -> PyTree:
        """The points to evaluate, as NumPy arrays with one row each.

        Their number may vary from step to step. Until all are told, it gives the same ones.
        """
        self._refuse_if_ended(self.done)
        self._asked = True
        return opened(self._stepper.ask(np.nonzero(self._stepper.mask))[0])

    @property
    def pending(self) -> np.ndarray:
        """The rows of `ask`'s points that have not been told."""
        rows = np.flatnonzero(self._stepper.pending[self._stepper.mask])
        return rows[:0] if self._has_ended else rows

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
        all are told. Tell NaN for an evaluation that failed. After an error nothing has changed.
        """
        _refuse_transformation()
        if not self._asked or self._has_ended:
            raise RuntimeError("There are no points to tell values for; call ask() first.")
        told, asked = Told(values, constraints, equalities), np.nonzero(self._stepper.mask)
        if rows is not None and np.ndim(rows) == 0:
            told = told.as_one_row() if rows_in(values) != 1 else told
        chosen = _checked_rows(rows, len(asked[0]), self.pending)
        told.check_rows(len(chosen), "points asked" if rows is None else "rows")
        if len(chosen):
            at = rows_of(asked, chosen)
            found = self._read(told, self._stepper.ask(at)[0])
            self._take(lambda stepper: stepper.tell_at(at, found))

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
        task, told = self._task, Told(values, constraints, equalities)
        genomes = encoded(task.space, x)
        if len(genomes) == 1 and rows_in(values) != 1:
            told = told.as_one_row()
        told.check_rows(len(genomes), "points in x")
        _refuse_between_codes(task, genomes, x)
        runs = np.zeros(len(genomes), int)
        points = jax.vmap(task.space.decode)(genomes)
        answers = Answers(runs, runs + ADDED, np.asarray(genomes), self._read(told, points))
        self._take(lambda stepper: stepper.tell(answers))

    def _read(self, told: Told, points: PyTree) -> Values:
        return read_values("values", told, self._tolerance, points, self._task.space.dtype)

    def _take(self, tell: Callable[[Stepper], None]) -> None:
        later = copy.copy(self._stepper)
        tell(later)
        is_late = self._watch.is_over
        if self._saved is not None:
            self._saved.offer(later, is_last=is_late or not later.mask.any())
        self._stepper, self._is_late = later, is_late
        self._asked &= later.answers is not None

    @property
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


def _refuse_between_codes(task: Task, genomes: Genomes, x: PyTree) -> None:
    """A value must be that of the very point which the algorithm holds."""
    if not isinstance(task.space, BitCoded):
        return
    points = jax.vmap(task.space.box.decode)(task.space.box.encode(x))
    if not np.all(is_held := np.asarray(waiting.stands_for(task, genomes, points))):
        raise ValueError(
            f"Point {np.argmin(is_held)} of x lies between those that {task.algorithm.name} can "
            "hold; leave it out, or choose an algorithm that does not work on bits."
        )


def _checked_rows(rows: ArrayLike | None, asked: int, pending: np.ndarray) -> np.ndarray:
    """Each of `rows`, or of all that were `asked`, must be `pending`, and be named once."""
    if rows is None:
        if len(pending) < asked:
            raise ValueError(
                f"{asked - len(pending)} of the {asked} points asked have been told; say which "
                "these values are for, as in rows=optimizer.pending."
            )
        return pending
    given = np.atleast_1d(np.asarray(rows))
    if given.ndim > 1 or (given.size and given.dtype.kind not in "iu"):
        raise TypeError(f"rows={rows!r} must be a whole number or a list of them.")
    if len(unknown := given[(given < 0) | (given >= asked)]):
        raise ValueError(f"rows holds {unknown[0]}, but the points asked are 0 to {asked - 1}.")
    named, times = np.unique(given, return_counts=True)
    if len(repeated := named[(times > 1) | ~np.isin(named, pending)]):
        raise ValueError(f"rows holds {repeated[0]} a second time; each row is told once.")
    return given.astype(int)
