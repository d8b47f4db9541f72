"""Ask and tell, for users who keep their own loop."""

import copy
import dataclasses
import weakref
from typing import Any

import jax
import numpy as np

from jaxevo import _checks
from jaxevo.algorithms import Algorithm
from jaxevo.engine import memory
from jaxevo.engine.archive import PathLike
from jaxevo.engine.checkpoint import Checkpoint
from jaxevo.engine.fingerprint import fingerprint
from jaxevo.engine.host import as_numbers, as_values
from jaxevo.engine.ledger import Ledger
from jaxevo.engine.result import Result, rows_of
from jaxevo.engine.stepper import Stepper
from jaxevo.engine.task import MAX_EVALS, MAX_RUNS, Task, make_task
from jaxevo.spaces import Space

_ROW = np.arange(1)


class _Saved:
    """An optimiser's checkpoint. It outlives the optimiser, to save the last steps at exit."""

    def __init__(self, path: Any, settings: dict[str, Any], task: Task) -> None:
        self.ledger = Ledger(1, int(task.max_evals))
        self._behind: Stepper | None = None
        held, notes = [(self.ledger, task.point)], {"one_run": True}
        self._file = Checkpoint(path, "result", settings, held, notes, allowance=1.0, shared=False)
        self._seen = self._stamp()

    def _stamp(self) -> Any:
        found = self._file.path.exists() and self._file.path.stat()
        return found and (found.st_ino, found.st_mtime_ns)

    def offer(self, stepper: Stepper) -> None:
        if self._file.due or not stepper.mask.any():
            self._save(stepper)
        else:
            self._behind = stepper

    def _save(self, stepper: Stepper) -> None:
        with self._file:
            self.ledger.note(_ROW, stepper.result(), stepper.waiting)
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

    def __init__(
        self,
        algorithm: Algorithm | None,
        space: Space,
        *,
        key: Any,
        max_evals: int | None = None,
        run: int = 0,
        target: float | None = None,
        x0: Any = None,
        history: int = 100,
        maximize: bool = False,
        checkpoint: PathLike | None = None,
    ) -> None:
        given: dict[str, Any] = {"algorithm": algorithm, "space": space, "target": target, "x0": x0}
        task = make_task(
            **given,
            key=key,
            max_evals=MAX_EVALS if max_evals is None else max_evals,
            history=0 if max_evals is None else history,
            maximize=_checks.flag("maximize", maximize),
        )
        run = _checks.whole("run", run, 0, MAX_RUNS)
        memory.require(*memory.footprint(task))
        self._dtype, self._asked = space.dtype, False
        self._saved, self._ended, state = None, None, None
        if checkpoint is not None:
            settings = fingerprint(given | {"runs": range(run, run + 1)}, task)
            self._saved = _Saved(checkpoint, settings, task)
            weakref.finalize(self, self._saved.close)
            if tile := next(self._saved.ledger.tiles(_ROW, 1), None):
                state = tile.state
            else:
                self._ended = self._saved.ledger.result
        self._stepper = Stepper(task, [run], state)

    @property
    def done(self) -> bool:
        """Whether the run has ended; `result.status` says why."""
        return self._ended is not None or not self._stepper.mask.any()

    def ask(self) -> Any:
        """The points to evaluate, as NumPy arrays with one row each.

        Their number may vary from step to step. Asking again before `tell` gives the same ones.
        """
        if self.done:
            raise RuntimeError("The run has ended; check `done` before asking, and read `result`.")
        self._asked = True
        return self._stepper.ask()

    def tell(self, values: Any, *, constraints: Any = None) -> None:
        """Give the objective's value, and any constraints' values, for each point asked.

        After an error nothing has changed, and `tell` can be called again.
        """
        if not self._asked:
            raise RuntimeError("There are no points to tell values for; call ask() first.")
        count = self._stepper.mask.sum()
        for name, given in {"values": values, "constraints": constraints}.items():
            optional = name == "constraints" and given is None
            if not optional and (shape := as_numbers(name, given).shape)[:1] != (count,):
                raise ValueError(
                    f"{name} has shape {shape}; give one row for each of the {count} points asked."
                )
        later = copy.copy(self._stepper)
        later.tell(as_values("values", values, constraints, self._dtype))
        if self._saved is not None:
            self._saved.offer(later)
        self._stepper, self._asked = later, False

    @property
    def result(self) -> Result:
        """The run so far. Its history holds only the points that have been reached."""
        if self._ended is None and not self._stepper.started:
            raise RuntimeError("There is no result yet; call ask() and tell() first.")
        result = rows_of(self._ended or self._stepper.result(), 0)
        history = rows_of(result.history, result.history.evals > 0)
        return jax.device_put(dataclasses.replace(result, history=history))
