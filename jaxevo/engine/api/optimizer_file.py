"""The checkpoint of an `Optimizer`."""

import numpy as np

from jaxevo.engine.drivers.from_python.stepper import Stepper
from jaxevo.engine.plan.fingerprint import fingerprint_of
from jaxevo.engine.plan.identity import Identity
from jaxevo.engine.plan.setup import Setup
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.archive import PathLike
from jaxevo.engine.storage.checkpoint import Checkpoint, Search
from jaxevo.engine.storage.run_table import RunTable

ROW = np.arange(1)  # its one run


class OptimizerFile:
    """It outlives the optimiser, to save the last steps at exit."""

    def __init__(self, path: PathLike, setup: Setup, task: Task, run: int) -> None:
        self.table = RunTable(1, int(task.max_evals), setup.workers)
        self.table.keeps_ends = True
        self._behind: Stepper | None = None
        settings = fingerprint_of(setup, task, range(run, run + 1))
        searches = [Search(self.table, task.point, Identity(setup))]
        notes = {"one_run": True, "limits": None}
        self._file = Checkpoint(path, "result", settings, searches, notes, allowance=1.0)
        self.limits: list[str] | None = self._file.notes["limits"]
        self._seen = self._stamp()

    def _stamp(self) -> object:
        found = self._file.path.exists() and self._file.path.stat()
        return found and (found.st_ino, found.st_mtime_ns)

    def offer(self, stepper: Stepper, limits: list[str] | None, is_last: bool) -> None:
        self._file.notes["limits"] = limits
        if self._file.due or is_last:
            self._save(stepper)
        else:
            self._behind = stepper

    def _save(self, stepper: Stepper) -> None:
        with self._file:
            stepper.note_in(self.table, ROW)
        self._behind, self._seen = None, self._stamp()

    def close(self) -> None:
        """Save what is unsaved, unless a later optimiser has taken the file over."""
        if self._behind is not None and self._stamp() == self._seen:
            self._save(self._behind)
