"""Handing a request to the driver that suits it, in every process."""

import contextlib

import numpy as np

from jaxevo.engine.drivers import processes
from jaxevo.engine.drivers.in_turn.tiles import solve_in_turn
from jaxevo.engine.drivers.job import Job
from jaxevo.engine.drivers.on_host import solve_on_host
from jaxevo.engine.drivers.progress import progress_bar
from jaxevo.engine.drivers.side_by_side.tiles import solve_side_by_side
from jaxevo.engine.plan import machine, memory
from jaxevo.engine.plan.fingerprint import fingerprint, full_fingerprint
from jaxevo.engine.plan.request import Request
from jaxevo.engine.plan.samples import check_resolution
from jaxevo.engine.storage.archive import PathLike
from jaxevo.engine.storage.checkpoint import Checkpoint, first_difference
from jaxevo.engine.storage.result import Result
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.fast.layouts import IN_TURN, settled_as, settled_layout


def footprint(request: Request) -> tuple[int, int]:
    """The bytes for the runs in hand and for the results."""
    working, kept = memory.footprint(request.task)
    in_hand = min(request.size, machine.cores()) if settled_layout() == IN_TURN else 1
    return working * in_hand, kept * request.size


def own_budget(request: Request) -> int:
    """The evaluations that this process may spend."""
    index, count = processes.place()
    return len(range(index, request.size, count)) * request.setup.max_evals


def empty_table(request: Request) -> RunTable:
    return RunTable(request.size, request.setup.max_evals)


def solve_watched(request: Request, *, progress: bool, checkpoint: PathLike | None) -> Result:
    """`solve`, from the start or from a `checkpoint`. The result is on the host."""
    table = empty_table(request)
    with contextlib.ExitStack() as stack:
        if checkpoint is not None:
            held, notes = [(table, request.task.point)], {"one_run": not request.has_run_axis}
            settings, place = full_fingerprint(request), processes.place()
            stack.enter_context(
                Checkpoint(checkpoint, "result", settings, held, notes, place=place)
            )
        stack.enter_context(progress_bar(progress, [table], own_budget(request)))
        return solve(request, table)


def solve(request: Request, table: RunTable) -> Result:
    """Finish what `table` holds, with any other processes. The result is on the host."""
    if request.mesh is not None:
        raise TypeError(
            "fun spreads its own work over devices, so its search is one program that cannot pause "
            "for a checkpoint or a study; pass je.host(jax.jit(fun)), or keep fun to one device."
        )
    request = request.resuming(table.result.algorithm) if table.has_begun else request
    result = _solved_by_all(request, table)
    check_resolution(request, result)
    return result


def _solved_by_all(request: Request, table: RunTable) -> Result:
    index, count = processes.place()
    if count == 1:
        _solve_rows(request, table, np.arange(request.size))
        return table.result
    own = fingerprint(request)
    for sender, message in enumerate(processes.exchange({"settings": own})):
        if difference := first_difference(message["settings"], own):
            raise ValueError(
                f"Process {sender} searches with {difference}. Make the same call in every "
                "process, or search alone under jax.default_device(jax.local_devices()[0])."
            )
    _solve_rows(request, table, np.arange(index, request.size, count))
    whole = empty_table(request)
    for message in processes.exchange(table.dump()):
        whole.restore(message, request.task.point)
    return whole.result


def _solve_rows(request: Request, table: RunTable, rows: np.ndarray) -> None:
    if not table.unfinished(rows):
        return
    with settled_as(layout := settled_layout()):
        if request.host is not None:
            solve_on_host(request, table, rows)
        else:
            (solve_in_turn if layout == IN_TURN else solve_side_by_side)(Job(request, table, rows))
