"""Runs of a host objective: stepped from Python, a tile of them together."""

import functools
import time

import jax
import numpy as np

from jaxevo.engine.drivers.stepper import Stepper, in_this_layout
from jaxevo.engine.plan import memory
from jaxevo.engine.plan.request import Request
from jaxevo.engine.run.host import HostObjective
from jaxevo.engine.run.values import Values, with_excess_like
from jaxevo.engine.storage.result import rows_of
from jaxevo.engine.storage.run_table import RunTable

_TILE = 128  # the most runs whose points an executor gets together
_NOTE_SECONDS = 0.1  # between reports to the table


def _first_values(request: Request, objective: HostObjective, row: int) -> Values:
    """Those of a run's first point. It is the same for every default, so nothing is lost."""
    point = rows_of(Stepper(request.task, request.starts(np.array([row]))).ask(), slice(1))
    return objective.values(point, [row], request.task.space.dtype)


def solve_on_host(request: Request, table: RunTable, rows: np.ndarray) -> None:
    """Finish `rows` of `table`."""
    objective, first = request.host, None
    assert objective is not None
    if request.default_is_open:
        if not table.has_begun:
            first = _first_values(request, objective, int(rows[0]))
        count = table.result.objectives if first is None else first.fun.size
        request = request.settled(several_objectives=count > 1)
    task = request.task
    size = max(1, min(_TILE, 2**30 // memory.footprint(task)[0]))
    # A table holds states of one layout, so all paused runs move to this one before any work.
    table.revise_states(functools.partial(in_this_layout, task))
    for tile in list(table.tiles(rows, size)):
        stepper, noted = Stepper(task, request.starts(tile.rows), tile.state), 0.0
        try:
            while stepper.mask.any():
                known = int(first is not None)
                points = rows_of(stepper.ask(), slice(known, None))
                owners = tile.rows[np.nonzero(stepper.mask)[0][known:]]
                values = objective.values(points, owners.tolist(), task.space.dtype)
                if first is not None:
                    first = with_excess_like(values, first, np)
                    values, first = jax.tree.map(lambda *a: np.concatenate(a), first, values), None
                stepper.tell(values)
                if time.perf_counter() > noted + _NOTE_SECONDS:
                    table.note(tile.rows, stepper.result(), stepper.waiting)
                    noted = time.perf_counter()
        finally:
            if stepper.started:
                table.note(tile.rows, stepper.result(), stepper.waiting)
