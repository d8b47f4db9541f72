"""Ask and tell, for users who keep their own loop."""

import copy
import dataclasses
import weakref

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxevo._core import checks
from jaxevo._core.context import own_settings
from jaxevo.algorithms import Algorithm
from jaxevo.engine.drivers.stepper import Stepper
from jaxevo.engine.plan import memory
from jaxevo.engine.plan.data import MAX_RUNS
from jaxevo.engine.plan.fingerprint import fingerprint_of
from jaxevo.engine.plan.setup import MAX_EVALS, Setup
from jaxevo.engine.run.host_values import Told, read_values
from jaxevo.engine.run.state import Start
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.archive import PathLike
from jaxevo.engine.storage.checkpoint import Checkpoint
from jaxevo.engine.storage.result import Result, rows_of
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.fast.programs import under_a_transformation
from jaxevo.spaces import Space
from jaxevo.types import Json, Key, PyTree

_ROW = np.arange(1)


def _refuse_transformation() -> None:
    if under_a_transformation():
        raise TypeError(
            "Optimizer keeps its state in Python, so it cannot run under jit, vmap, scan or grad; "
            "use je.AskTell, which is the same search as pure functions."
        )


def _length(given: PyTree) -> int | str:
    return len(given) if isinstance(given, list | tuple) or np.ndim(given) else "no"


class _Saved:
    """An optimiser's checkpoint. It outlives the optimiser, to save the last steps at exit."""

    def __init__(self, path: PathLike, settings: dict[str, Json], task: Task) -> None:
        self.table = RunTable(1, int(task.max_evals))
        self._behind: Stepper | None = None
        held, notes = [(self.table, task.point)], {"one_run": True}
        self._file = Checkpoint(path, "result", settings, held, notes, allowance=1.0)
        self._seen = self._stamp()

    def _stamp(self) -> object:
        found = self._file.path.exists() and self._file.path.stat()
        return found and (found.st_ino, found.st_mtime_ns)

    def offer(self, stepper: Stepper) -> None:
        if self._file.due or not stepper.mask.any():
            self._save(stepper)
        else:
            self._behind = stepper

    def _save(self, stepper: Stepper) -> None:
        with self._file:
            self.table.note(_ROW, stepper.result(), stepper.waiting)
        self._behind, self._seen = None, self._stamp()

    def close(self) -> None:
        """Save what is unsaved, unless a later optimiser has taken the file over."""
        if self._behind is not None and self._stamp() == self._seen:
            self._save(self._behind)


class Optimizer:
    """One run of `minimize`, with the evaluations left to the caller.

    The arguments mean what they do in `minimize`; `run` is the run's number. Without
    `max_evals` it goes on for as long as you ask and keeps no history.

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
        )
        task = setup.task()
        run = checks.whole("run", run, 0, MAX_RUNS)
        start = Start(np.array([run], np.int32), setup.own_x0(task, range(run, run + 1)))  # type: ignore[arg-type]
        memory.require(*memory.footprint(task))
        self._dtype, self._tolerance, self._asked = space.dtype, float(equality_tolerance), False
        self._saved, self._ended, state = None, None, None
        if checkpoint is not None:
            settings = fingerprint_of(setup, task, range(run, run + 1))
            self._saved = _Saved(checkpoint, settings, task)
            weakref.finalize(self, self._saved.close)
            if (table := self._saved.table).has_begun:
                task, tile = (
                    setup.task(resumed=table.result.algorithm),
                    next(table.tiles(_ROW, 1), None),
                )
                state, self._ended = (tile.state, None) if tile else (None, table.result)
        self._stepper = Stepper(task, start, state)

    @property
    def done(self) -> bool:
        """Whether the run has ended; `result.status` says why."""
        return self._ended is not None or not self._stepper.mask.any()

    def ask(self) -> PyTree:
        """The points to evaluate, as NumPy arrays with one row each.

        Their number may vary from step to step. Asking again before `tell` gives the same ones.
        """
        _refuse_transformation()
        if self.done:
            raise RuntimeError("The run has ended; check `done` before asking, and read `result`.")
        self._asked = True
        return self._stepper.ask()

    @own_settings()
    def tell(
        self,
        values: ArrayLike,
        *,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
    ) -> None:
        """Give the values of the objective, and of any constraints, at each point asked.

        After an error nothing has changed, and `tell` can be called again.
        """
        _refuse_transformation()
        if not self._asked:
            raise RuntimeError("There are no points to tell values for; call ask() first.")
        count = self._stepper.mask.sum()
        told = Told(values, constraints, equalities)
        for name, given in ({"values": values} | told.limits).items():
            if (rows := _length(given)) != count:
                raise ValueError(
                    f"{name} has {rows} row(s); give one row for each of the {count} points asked."
                )
        later = copy.copy(self._stepper)
        later.tell(read_values("values", told, self._tolerance, later.ask(), self._dtype))
        if self._saved is not None:
            self._saved.offer(later)
        self._stepper, self._asked = later, False

    @property
    @own_settings()
    def result(self) -> Result:
        """The run so far. Its history holds only the points that have been reached."""
        if self._ended is None and not self._stepper.started:
            raise RuntimeError("There is no result yet; call ask() and tell() first.")
        result = rows_of(self._ended or self._stepper.result(), 0)
        history = rows_of(result.history, result.history.evals > 0)
        return jax.device_put(dataclasses.replace(result, history=history))
