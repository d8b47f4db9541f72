"""Many runs in turn: a thread for each core, each taking a tile's runs one after another.

A run then stays in the cache, takes only the branches it needs, stops exactly when it is done,
and is the same machine code whatever the number of runs.
"""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.context import own_settings
from jaxevo._core.futures import results_of
from jaxevo.engine.drivers import job as jobs
from jaxevo.engine.drivers.in_turn import loop
from jaxevo.engine.drivers.job import Job, PerRun
from jaxevo.engine.plan import machine, memory
from jaxevo.engine.run import shapes
from jaxevo.engine.run.state import Record, Start
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import Result, Status, rows_of
from jaxevo.engine.storage.run_table import Tile
from jaxevo.engine.storage.trees import from_paths
from jaxevo.fast import put_row, take
from jaxevo.fast.cache import PROGRAMS, own_jit, remembered
from jaxevo.fast.layouts import default_devices
from jaxevo.types import PyTree


def _one_after_another(
    function: Callable[..., PyTree], shared: PyTree, tile: PyTree, count: Array
) -> PyTree:
    """`function(wrap, shared, item)` for the first `count` items of `tile`, then zeros."""

    def program(wrap: loop.Wrap, shared: PyTree, tile: PyTree, count: Array) -> PyTree:
        one, slots = jax.jit(functools.partial(function, wrap)), len(jax.tree.leaves(tile)[0])

        def result(slot: Array) -> PyTree:
            return one(shared, take(tile, slot))

        def fill(slot: Array, out: PyTree) -> PyTree:
            return put_row(out, slot, result(slot))

        room = shapes.stacked_shapes(jax.eval_shape(result, count), slots)
        return lax.fori_loop(jnp.int32(0), count, fill, jax.tree.map(jnp.zeros_like, room))

    return loop.in_kernels(program)(shared, tile, count)


def _start(task: Task, tile: PerRun, count: Array) -> Record:
    def one(wrap: loop.Wrap, task: Task, own: PerRun) -> Record:
        return loop.start(wrap, own.task(task), own.start, own.run_args)

    return _one_after_another(one, task, tile, count)


def _advance(
    task: Task, tile: PerRun, count: Array, records: Record, pause: Array
) -> tuple[Record, Result]:
    def one(wrap: loop.Wrap, shared: PyTree, run: PyTree) -> PyTree:
        (task, pause), (own, record) = shared, run
        return loop.advance(wrap, own.task(task), record, own.run_args, pause)

    return _one_after_another(
        one, (task, pause), (tile._replace(start=Start(None)), records), count
    )


@dataclasses.dataclass
class _Programs:
    """What serves every tile of one form, whatever the number of runs."""

    start: jax.stages.Compiled
    advance: jax.stages.Compiled
    slots: int
    scratch: int  # bytes that they need while they run
    pace: float = 0.0  # evaluations a second in the last slice


@remembered(PROGRAMS)
def _programs(device: jax.Device, form: shapes.Signature) -> _Programs:
    task, one = shapes.stand_in(form)
    slots = max(1, min(16, 2**22 // shapes.size_in_bytes((jobs.record_shapes(task, one), one))))
    tile, count = shapes.stacked_shapes(one, slots), jax.device_put(np.int32(0), device)
    traced = own_jit(_start).trace(task, tile, count)
    start, advance = jobs.compiled(
        traced, own_jit(_advance).trace(task, tile, count, traced.out_info, count)
    )
    # Only now is it known what the objective itself needs.
    return _Programs(start, advance, slots, max(map(memory.scratch_of, (start, advance))))


def _on_device(device: jax.Device, leaf: PyTree) -> PyTree:
    """Large data goes to the device once. Small arrays cost less as plain arguments."""
    is_small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes < 2**14
    return leaf if is_small else jax.device_put(leaf, device)


class _Tiles:
    """One call's work, and the state that its threads share."""

    def __init__(self, job: Job) -> None:
        device = default_devices()[0]
        self.job, self.stopped = job, threading.Event()
        self.task = jax.tree.map(functools.partial(_on_device, device), job.shared)
        # JAX's 64-bit switch may be set for the calling thread alone.
        self.x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self.programs = _programs(device, shapes.signature((self.task, job.first)))
        memory.require(self.programs.scratch * min(len(job.rows), machine.cores()))

    def solve(self, tile: Tile) -> None:
        """One tile to its end, unless the call is stopped."""
        used, programs, job = len(tile.rows), self.programs, self.job
        padded = np.minimum(np.arange(programs.slots), used - 1)
        with jax.enable_x64(self.x64), own_settings():
            inputs = self.task, job.per_run(tile.rows[padded]), np.int32(used)
            if tile.state is None:
                records = programs.start(*inputs)
            else:
                records = from_paths(rows_of(tile.state, padded), programs.start.out_info)
            evals, running = np.asarray(records.run.evals)[:used], np.ones(used, bool)
            while running.any() and not self.stopped.is_set():
                began = time.perf_counter()
                stride = programs.pace * jobs.SLICE_SECONDS / running.sum()
                pause = min(int(evals[running].min()) + 1 + int(stride), job.max_evals)
                records, result = programs.advance(*inputs, records, np.int32(pause))
                result = jax.tree.map(lambda leaf: np.asarray(leaf)[:used], result)
                gained = np.sum(result.evals - evals, dtype=np.int64)
                programs.pace = gained / (time.perf_counter() - began + 1e-6)
                job.table.note(tile.rows, result, records)
                evals, running = result.evals, result.status == Status.RUNNING


def solve_in_turn(job: Job) -> None:
    """Finish `job`. Memory holds the tiles in hand and the results, nothing more."""
    work, threads = _Tiles(job), machine.cores()
    # Small jobs get smaller tiles, so that every worker has several to take.
    shares = 1 if threads == 1 else 4 * threads
    size = min(work.programs.slots, math.ceil(job.table.unfinished(job.rows) / shares))
    tiles, lock = job.table.tiles(job.rows, size), threading.Lock()

    def take_tiles() -> None:
        while not work.stopped.is_set():
            with lock:
                tile = next(tiles, None)
            if tile is None:
                return
            work.solve(tile)

    pool = ThreadPoolExecutor(threads, "jaxevo")
    try:
        results_of([pool.submit(take_tiles) for _ in range(min(threads, len(job.rows)))])
    finally:
        work.stopped.set()
        pool.shutdown(cancel_futures=True)
