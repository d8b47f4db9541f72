"""Handing a request to the driver that suits it, in every process."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from jaxevo._core import checks
from jaxevo.engine.drivers import processes
from jaxevo.engine.drivers.from_python.on_host import solve_on_host
from jaxevo.engine.drivers.in_turn.tiles import solve_in_turn
from jaxevo.engine.drivers.job import Job
from jaxevo.engine.drivers.progress import progress_bar
from jaxevo.engine.drivers.side_by_side import populations
from jaxevo.engine.drivers.side_by_side.tiles import solve_side_by_side
from jaxevo.engine.drivers.watch import Callback, Watch
from jaxevo.engine.plan import machine, memory
from jaxevo.engine.plan.fingerprint import fingerprint, settings_to_save
from jaxevo.engine.plan.identity import Identity
from jaxevo.engine.plan.request import Request
from jaxevo.engine.plan.samples import check_resolution
from jaxevo.engine.run.values import values_in
from jaxevo.engine.storage.archive import PathLike
from jaxevo.engine.storage.checkpoint import Checkpoint, Search, first_difference
from jaxevo.engine.storage.result import Result, Status
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.engine.storage.unfinished import so_far
from jaxevo.fast.layouts import IN_TURN, SIDE_BY_SIDE, settled_as, settled_layout
from jaxevo.types import PyTree

_SO_FAR = "The search so far is its `result`; at a prompt, sys.last_value.result."


def footprint(request: Request) -> tuple[int, int]:
    """The bytes for the runs in hand and for the results."""
    working, kept = memory.footprint(request.task, request.outputs.aux)
    in_hand = min(request.size, machine.cores()) if settled_layout() == IN_TURN else 1
    return working * in_hand, kept * request.size


def own_budget(request: Request) -> int:
    """The evaluations that this process may spend."""
    index, count = (0, 1) if populations.is_sharded(request) else processes.place()
    return len(range(index, request.size, count)) * request.setup.max_evals


def empty_table(request: Request) -> RunTable:
    return RunTable(request.size, request.setup.max_evals, request.setup.workers)


def keep_ends(requests: Sequence[Request], tables: Sequence[RunTable]) -> None:
    """Have the `tables` of a checkpoint keep what a larger budget would need, if it fits."""
    size = (
        sum(memory.state_bytes(each.task) * each.size for each in requests) / processes.place()[1]
    )
    for table in tables:
        table.keeps_ends = size <= memory.spare()
    if size > memory.spare():
        checks.warn(
            f"The states of these runs take {size / 1e9:,.1f} GB, so the checkpoint drops each at "
            "its end, and a larger max_evals cannot go on from it; to keep them, take the runs "
            "in parts with runs=range(a, b)."
        )


def _so_far(request: Request, table: RunTable, status: Status) -> Result:
    places = np.arange(request.size) % len(request.runs)
    return so_far(table.copy_of_result(), request.starts(places).number, status)


def solve_watched(
    request: Request,
    shaped: Callable[[Result], Result],
    *,
    progress: bool,
    checkpoint: PathLike | None,
    callback: Callback | None,
) -> Result:
    """`solve`, from the start or from a `checkpoint`. The result is on the host.

    What the caller sees of it before the end is `shaped` first.
    """
    table = empty_table(request)

    def seen(status: Status = Status.RUNNING) -> Result | None:
        return shaped(_so_far(request, table, status)) if table.has_begun else None

    saving = (
        contextlib.nullcontext() if checkpoint is None else _checkpoint(request, table, checkpoint)
    )
    with carrying(lambda: seen(Status.STOPPED)):
        with saving, progress_bar(progress, [table], own_budget(request)) as while_compiling:
            watch = Watch(request.setup.seconds, callback, seen, while_compiling)
            result = solve(request, table, watch)
        if callback is not None and not watch.was_told_to_stop:
            callback(shaped(jax.tree.map(np.copy, result)))
    return result


@contextlib.contextmanager
def carrying(so_far: Callable[[], object]) -> Iterator[None]:
    """A block whose exceptions, Ctrl-C included, get what was found `so_far` as their `result`."""
    try:
        yield
    except BaseException as error:
        # An exception of the user's own may have a result already. An inner search's gives way.
        if not hasattr(error, "result") or _SO_FAR in getattr(error, "__notes__", ()):
            with contextlib.suppress(Exception):  # the first error is the one to report
                vars(error)["result"] = found = so_far()
                if found is not None:
                    error.add_note(_SO_FAR)
        raise


def _checkpoint(request: Request, table: RunTable, path: PathLike) -> Checkpoint:
    keep_ends([request], [table])
    searches, notes = [search_of(request, table)], {"one_run": not request.has_run_axis}
    return Checkpoint(
        path, "result", settings_to_save(request), searches, notes, place=processes.place()
    )


def search_of(request: Request, table: RunTable) -> Search:
    return Search(table, request.task.point, Identity(request.setup, request))


def solve(request: Request, table: RunTable, watch: Watch) -> Result:
    """Finish what `table` holds, with any other processes. The result is on the host."""
    if request.mesh is not None:
        raise TypeError(
            "fun spreads its own work over devices, so its search is one program that cannot pause "
            "for a checkpoint, a study, seconds or a callback; pass je.host(jax.jit(fun)), or keep "
            "fun to one device."
        )
    whole = _solved_by_all(request, table, watch)
    if whole.unfinished(np.arange(request.size)):
        return _so_far(request, whole, Status.STOPPED)
    check_resolution(request, whole.result)
    return whole.result


def _refuse_other_calls(request: Request) -> None:
    own = fingerprint(request)
    for sender, message in enumerate(processes.exchange({"settings": own})):
        if difference := first_difference(message["settings"], own):
            raise ValueError(
                f"Process {sender} searches with {difference}. Make the same call in every "
                "process, or search alone under jax.default_device(jax.local_devices()[0])."
            )


def _solved_by_all(request: Request, table: RunTable, watch: Watch) -> RunTable:
    (index, count), rows = processes.place(), np.arange(request.size)
    if count > 1:
        _refuse_other_calls(request)
    if populations.is_sharded(request):
        populations.level(request, table)
        _solve_rows(request, table, rows, watch, SIDE_BY_SIDE, populations.solve_sharded)
        return table
    layout = settled_layout()
    driver = solve_in_turn if layout == IN_TURN else solve_side_by_side
    _solve_rows(request, table, rows[index::count], watch, layout, driver)
    if count == 1:
        return table
    whole = empty_table(request)
    for message in processes.exchange(table.dump(to_go_on=False)):
        whole.restore(message, request.task.point)
    return whole


def _known_aux(table: RunTable) -> PyTree:
    """Some rows of what a host objective has given as aux, if `table` holds any."""
    if table.has_begun and table.result.aux is not None:
        is_front = table.result.objectives > 1
        return jax.tree.map(lambda leaf: leaf[0] if is_front else leaf, table.result.aux)
    given = (values_in(own).aux for own in table.answers.values())
    return next((aux for aux in given if aux is not None), None)


def _solve_rows(
    request: Request,
    table: RunTable,
    rows: np.ndarray,
    watch: Watch,
    layout: str,
    driver: Callable[[Job, Watch], None],
) -> None:
    """`driver` is for a JAX objective."""
    if not len(rows) or (table.budget == request.setup.max_evals and not table.unfinished(rows)):
        return
    with settled_as(layout):
        if request.host is not None:
            request.host.form.recall(_known_aux(table))
            solve_on_host(request, table, rows, watch)
            return
        request.give_notice()
        with watch.compiling():
            job = Job(request, table, rows)
        if table.unfinished(rows):
            driver(job, watch)
