"""Fewer runs than devices: each run's population is sharded over all of them.

Under `jax.distributed` every process then runs one program on every run, so the processes must
agree on whatever follows from a clock or a file.
"""

import jax

from jaxevo.algorithms import abilities
from jaxevo.engine.drivers import processes
from jaxevo.engine.drivers.job import Job, to_host
from jaxevo.engine.drivers.side_by_side.placement import Placement
from jaxevo.engine.drivers.side_by_side.tiles import WideTiles
from jaxevo.engine.drivers.watch import Watch
from jaxevo.engine.plan.request import Request
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.fast.layouts import IN_TURN, current_layout, default_devices


def _devices() -> tuple[jax.Device, ...]:
    return default_devices() if processes.place()[1] == 1 else tuple(jax.devices())


def is_sharded(request: Request) -> bool:
    is_suited = abilities.traits(request.task.algorithm).shares_population and request.host is None
    return is_suited and request.size < len(_devices()) and current_layout() != IN_TURN


def level(request: Request, table: RunTable) -> None:
    """Each process saved its file at another moment, so all take up the one that got furthest."""
    if processes.place()[1] > 1:
        dumps = processes.exchange(table.dump() | {"spent": table.spent})
        table.restore(
            max(dumps, key=lambda dump: (dump["max_evals"], dump["spent"])), request.task.point
        )


class _Agreed(Watch):
    """A process's `own` watch, but with the slices and the end that all processes agree on."""

    def __init__(self, own: Watch, work: WideTiles) -> None:
        super().__init__()
        self._own, self._work, self.has_limit = own, work, own.has_limit
        self._agree()

    def _agree(self) -> None:
        own, programs = self._own, self._work.programs
        view = {
            "pace": float(programs.pace),
            "seconds": own.slice_seconds(),
            "is_over": own.is_over,
        }
        views = processes.exchange(view) if processes.place()[1] > 1 else [view]
        programs.pace, self._slice = views[0]["pace"], views[0]["seconds"]
        self.was_told_to_stop = any(each["is_over"] for each in views)

    def slice_seconds(self, share: float = 1.0) -> float:
        return self._slice

    def look(self) -> None:
        self._own.look()
        self._agree()


def solve_sharded(job: Job, watch: Watch) -> None:
    """Finish `job`, unless it is stopped."""
    # An array on one device cannot go to another process.
    job.shared = jax.tree.map(to_host, job.shared)
    with watch.compiling():
        work = WideTiles(job, watch, Placement.over(_devices(), splits_runs=False))
    work.solve(_Agreed(watch, work))
