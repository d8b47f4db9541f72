"""Many runs in turn: a thread for each core, each taking a tile's runs one after another.

A run then stays in the cache, takes only the branches it needs, stops exactly when it is done,
and is the same machine code whatever the number of runs.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import wait

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core.context import own_settings
from jaxevo._core.futures import in_background, results_of
from jaxevo._core.jax_internals import is_x64
from jaxevo.engine.drivers import job as jobs
from jaxevo.engine.drivers.in_turn import heavy, loop
from jaxevo.engine.drivers.job import Job, PerRun
from jaxevo.engine.drivers.scheduler import Scheduler
from jaxevo.engine.drivers.watch import Watch
from jaxevo.engine.plan import machine, memory
from jaxevo.engine.run import shapes
from jaxevo.engine.run.compiling import compiled
from jaxevo.engine.run.state import Record, Start
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import Result, Status
from jaxevo.engine.storage.run_table import Tile
from jaxevo.engine.storage.trees import from_paths, rows_of
from jaxevo.fast import take
from jaxevo.fast.cache import PROGRAMS, own_jit, remembered
from jaxevo.fast.indexing import filled_rows
from jaxevo.fast.layouts import default_devices
from jaxevo.fast.packing import Packed
from jaxevo.fast.persistent import persistent
from jaxevo.types import PyTree

_PARTING = 1.0  # seconds that an exception waits for the slices under way


def _one_after_another(
    function: Callable[..., PyTree], shared: PyTree, tile: PyTree, count: Array
) -> PyTree:
    """`function(wrap, shared, item)` for the first `count` items of `tile`, then zeros.

    The loop stays outside the kernel. From JAX 0.12.2 on, XLA breaks up a kernel in which two
    independent operations each touch 256 KiB, and taking one item touches the whole tile.
    """
    one, slots = jax.jit(loop.in_kernels(function)), len(jax.tree.leaves(tile)[0])
    return filled_rows(lambda slot: one(shared, take(tile, slot)), jnp.int32(0), count, slots)


def _start(task: Task, tile: PerRun, count: Array) -> Packed[Record]:
    def one(wrap: loop.Wrap, task: Task, own: PerRun) -> Packed[Record]:
        return loop.start(wrap, own.task(task), own.start, own.run_args)

    return _one_after_another(one, task, tile, count)


def _advance(
    task: Task, tile: PerRun, count: Array, records: Packed[Record], pause: Array
) -> tuple[Packed[Record], Packed[Result]]:
    def one(wrap: loop.Wrap, shared: PyTree, run: PyTree) -> PyTree:
        (task, pause), (own, record) = shared, run
        return loop.advance(wrap, own.task(task), record, own.run_args, pause)

    return _one_after_another(
        one, (task, pause), (tile._replace(start=Start(None)), records), count
    )


@dataclasses.dataclass
class _Programs:
    """What serves every tile of one form, whatever the number of runs."""

    start: Callable[..., Packed[Record]]
    advance: Callable[..., tuple[Packed[Record], Packed[Result]]]
    record: Record  # the shapes of one run's
    slots: int
    tile_bytes: int
    scratch: int  # bytes that they need while they run
    takes_threads: bool = False  # whether `start` and `advance` can give a run several
    pace: float = 0.0  # evaluations a second in the last slice


@remembered(PROGRAMS)
@persistent
def _programs(device: jax.Device, form: shapes.Signature) -> _Programs:
    task, one = shapes.stand_in(form)
    record = jobs.record_shapes(task, one)
    run_bytes = shapes.size_in_bytes((record, one))
    if heavy.suits(task, one):
        own = heavy.Heavy(task, one)
        scratch = _scratch(own.compiled)
        return _Programs(own.start, own.advance, record, 1, run_bytes, scratch, True)
    slots = max(1, min(16, 2**22 // run_bytes))
    tile, count = shapes.stacked_shapes(one, slots), jax.device_put(np.int32(0), device)
    traced = own_jit(_start).trace(task, tile, count)
    both = compiled(traced, own_jit(_advance).trace(task, tile, count, traced.out_info, count))
    start, advance = both
    return _Programs(start, advance, record, slots, slots * run_bytes, _scratch(both))


def _scratch(programs: list[jax.stages.Compiled]) -> int:
    """Only once they are compiled is it known what the objective itself needs."""
    return max(map(memory.scratch_of, programs))


def _on_device(device: jax.Device, leaf: PyTree) -> PyTree:
    """Large data goes to the device once. Small arrays cost less as plain arguments."""
    is_small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes < 2**14
    return leaf if is_small else jax.device_put(leaf, device)


def _worth_mapping(scratch: int) -> float:
    """The seconds that a slice should last, if it gets that many bytes afresh from the system.

    Large blocks come at about 1.5 GB a second, and that is to stay near a tenth of the time.
    """
    return min(scratch / 1.5e8, 4.0) if scratch > 2**25 else 0.0


class _Tiles:
    """One call's work, and what its threads share."""

    def __init__(self, job: Job, watch: Watch) -> None:
        device, threads = default_devices()[0], machine.cores()
        self.job, self.task = job, jax.tree.map(functools.partial(_on_device, device), job.shared)
        self.programs = _programs(device, shapes.signature((self.task, job.first)))
        memory.require(self.programs.scratch * min(len(job.rows), threads))
        spare = (
            {"threads": math.ceil(threads / len(job.rows))} if self.programs.takes_threads else {}
        )
        self.start = functools.partial(self.programs.start, **spare)
        self.advance = functools.partial(self.programs.advance, **spare)
        # Small jobs get smaller tiles, so that every worker has several to take.
        shares = 1 if threads == 1 else 4 * threads
        self._largest = min(self.programs.slots, math.ceil(job.table.unfinished(job.rows) / shares))
        # A call that must stop on time does not trust an earlier one's pace.
        self.pace = 0.0 if watch.may_stop else self.programs.pace
        self._may_stop, self.least_turn = watch.may_stop, math.inf  # seconds for one run
        self.shortest_slice = 0.0 if watch.may_stop else _worth_mapping(self.programs.scratch)

    def size(self) -> int:
        """Of the next tile. If the call may be stopped, a step of all its runs must be short."""
        fitting = int(jobs.SLICE_SECONDS / self.least_turn) if self._may_stop else self._largest
        return max(1, min(fitting, self._largest))


class _InHand:
    """A tile's runs, on the device."""

    def __init__(self, work: _Tiles, tile: Tile) -> None:
        used, programs, began = len(tile.rows), work.programs, time.perf_counter()
        padded = np.minimum(np.arange(programs.slots), used - 1)
        self._work, self.rows = work, tile.rows
        self._pace = 0.0 if work.job.cost_varies else work.pace
        self._inputs = work.task, work.job.per_run(tile.rows[padded]), np.int32(used)
        if tile.state is None:
            self._records = work.start(*self._inputs)
        else:
            like = shapes.stacked_shapes(programs.record, 1)
            self._records = Packed.for_a_tile(from_paths(rows_of(tile.state, padded), like))
        self._evals = self._records.opened_on_host().run.evals[:used]
        self._running = np.ones(used, bool)
        self._start_seconds = time.perf_counter() - began

    def advance(self, seconds: float) -> bool:
        work, began = self._work, time.perf_counter()
        stride = int(self._pace * max(seconds, work.shortest_slice) / self._running.sum())
        pause = np.int32(
            min(int(self._evals[self._running].min()) + 1 + stride, work.job.max_evals)
        )
        self._records, result = work.advance(*self._inputs, self._records, pause)
        result = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(self.rows)], result).opened()
        took = time.perf_counter() - began + 1e-6
        self._pace = np.sum(result.evals - self._evals, dtype=np.int64) / took
        work.pace = work.programs.pace = self._pace
        work.least_turn = min(work.least_turn, (self._start_seconds + took) / len(self.rows))
        states = self._records.opened_on_host() if work.job.table.keeps_states else None
        work.job.table.note(self.rows, result, states)
        self._evals, self._running = result.evals, result.status == Status.RUNNING
        return True


def solve_in_turn(job: Job, watch: Watch) -> None:
    """Finish `job`, unless it is stopped. Memory holds the tiles in hand and the results."""
    with watch.compiling():
        work, threads = _Tiles(job, watch), machine.cores()
    scheduler = Scheduler(
        job.table,
        job.rows,
        watch,
        begin=functools.partial(_InHand, work),
        tiles=job.table.tiles(job.rows, work.size, behind_first=watch.may_stop),
        room=memory.spare() / work.programs.tile_bytes,
        workers=threads,
    )
    # JAX's 64-bit switch may be set for the calling thread alone.
    x64 = is_x64()

    def take_turns() -> None:
        with jax.enable_x64(x64), own_settings():
            scheduler.take_the_rest()

    if watch.may_stop:  # so that there is a result, and the callback hears of even a short search
        scheduler.take_one()
        watch.look()
    workers = []
    try:
        for _ in range(min(threads, len(job.rows))):
            workers.append(in_background(take_turns))
        results_of(workers, watch.look)
    finally:
        scheduler.is_halted = True
        wait(workers, _PARTING)
