"""Many runs of a JAX objective: cut into tiles, advanced in slices of time, on every core."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxevo.engine import loop, memory, shapes
from jaxevo.engine.layouts import InTurn, Layout, choose_layout
from jaxevo.engine.ledger import Ledger, Tile
from jaxevo.engine.result import Status, rows_of
from jaxevo.engine.structure import from_paths, is_key
from jaxevo.engine.task import Task

_SLICE_SECONDS = 0.2  # how long a tile runs unwatched; Ctrl-C waits about this long


class Own(NamedTuple):
    """What each run has of its own. The algorithm is here so that one program serves a sweep."""

    algorithm: Any
    number: Any
    run_args: loop.RunArgs

    def task(self, shared: Task) -> Task:
        return dataclasses.replace(shared, algorithm=self.algorithm)


def _start_one(wrap: loop.Wrap, task: Task, own: Own) -> Any:
    return loop.start(wrap, own.task(task), own.number, own.run_args)


@functools.partial(jax.jit, static_argnums=0)
def _start(layout: Layout, task: Task, own: Own, count: Any) -> Any:
    return layout.map(_start_one, task, own, count)


@functools.partial(jax.jit, static_argnums=0)
def _advance(layout: Layout, task: Task, own: Own, count: Any, records: Any, pause: Any) -> Any:
    def one(wrap: loop.Wrap, shared: Any, run: Any) -> Any:
        (task, pause), (own, record) = shared, run
        return loop.advance(wrap, own.task(task), record, own.run_args, pause)

    return layout.map(one, (task, pause), (own._replace(number=None), records), count)


def _to_host(leaf: Any) -> Any:
    """A NumPy array, which slices without compiling. Typed keys have no such form."""
    return leaf if is_key(leaf) else np.asarray(leaf)


@dataclasses.dataclass
class _Programs:
    """What serves every tile of one form."""

    start: Any
    advance: Any
    slots: int
    scratch: int  # bytes that they need while they run
    pace: float = 0.0  # evaluations a second in the last slice


@functools.lru_cache(maxsize=64)
def _programs(layout: Layout, runs: int, form: tuple[Any, ...]) -> _Programs:
    task, one = shapes.stand_in(form)
    record = jax.eval_shape(functools.partial(_start_one, loop.as_is), task, one)
    slots = layout.slots(runs, shapes.size_in_bytes((record, one)))
    own = jax.tree.map(lambda x: jax.ShapeDtypeStruct((slots, *x.shape), x.dtype), one)
    count = layout.share(np.int32(0))
    start = _start.trace(layout, task, own, count)
    advance = _advance.trace(layout, task, own, count, start.out_info, count)
    lowered = start.lower(), advance.lower()
    with ThreadPoolExecutor(2) as pool:
        start, advance = pool.map(lambda program: program.compile(), lowered)
    # Only now is it known what the objective itself needs.
    needs = (getattr(each.memory_analysis(), "temp_size_in_bytes", 0) for each in (start, advance))
    return _Programs(start, advance, slots, max(needs))


def _shared(layout: Layout, leaf: Any) -> Any:
    """Large data goes to the devices once. Small arrays cost less as plain arguments."""
    is_small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes < 2**14
    return leaf if is_small and isinstance(layout, InTurn) else layout.share(leaf)


class _Tiles:
    """One call's work, and the state that its threads share."""

    def __init__(
        self,
        task: Task,
        variants: Sequence[Any],
        runs: range,
        run_args: loop.RunArgs,
        ledger: Ledger,
        count: int,
    ) -> None:
        self.layout = layout = choose_layout()
        shared = dataclasses.replace(task, algorithm=None)  # type: ignore[arg-type]
        self.task = jax.tree.map(functools.partial(_shared, layout), shared)
        self.variants = jax.tree.map(lambda *leaves: np.stack(leaves), *variants)
        self.runs, self.run_args = runs, jax.tree.map(_to_host, run_args)
        self.max_evals, self.ledger, self.stopped = int(task.max_evals), ledger, threading.Event()
        # JAX's 64-bit switch may be set for the calling thread alone.
        self.x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        form = shapes.signature((self.task, self._own(np.int64(0))))
        self.programs = _programs(layout, count if layout.sized_by_runs else 0, form)
        memory.require(self.programs.scratch * min(count, layout.workers))

    def _own(self, rows: Any) -> Own:
        variant, run = np.divmod(rows, len(self.runs))
        number = (self.runs.start + self.runs.step * run).astype(np.int32)
        return Own(rows_of(self.variants, variant), number, rows_of(self.run_args, run))

    def solve(self, tile: Tile) -> None:
        """One tile to its end, unless the call is stopped."""
        used, programs = len(tile.rows), self.programs
        padded = np.minimum(np.arange(programs.slots), used - 1)
        with jax.enable_x64(self.x64):
            inputs = self.task, self._own(tile.rows[padded]), np.int32(used)
            if tile.state is None:
                records = programs.start(*inputs)
            else:
                records = from_paths(rows_of(tile.state, padded), programs.start.out_info)
            evals, running = np.asarray(records.run.evals)[:used], np.ones(used, bool)
            while running.any() and not self.stopped.is_set():
                began, stride = time.perf_counter(), programs.pace * _SLICE_SECONDS / running.sum()
                pause = min(int(evals[running].min()) + 1 + int(stride), self.max_evals)
                records, result = programs.advance(*inputs, records, np.int32(pause))
                result = jax.tree.map(lambda leaf: np.asarray(leaf)[:used], result)
                gained = np.sum(result.evals - evals, dtype=np.int64)
                programs.pace = gained / (time.perf_counter() - began + 1e-6)
                self.ledger.note(tile.rows, result, records)
                evals, running = result.evals, result.status == Status.RUNNING


def solve_in_tiles(
    task: Task,
    variants: Sequence[Any],
    runs: range,
    run_args: loop.RunArgs,
    ledger: Ledger,
    rows: np.ndarray,
) -> None:
    """Finish `rows` of `ledger`. Memory holds the tiles in hand and the results, nothing more."""
    job = _Tiles(task, variants, runs, run_args, ledger, len(rows))
    workers = job.layout.workers
    # Small jobs get smaller tiles, so that every worker has several to take.
    shares = 1 if workers == 1 else 4 * workers
    tiles = ledger.tiles(rows, min(job.programs.slots, math.ceil(ledger.unfinished(rows) / shares)))
    lock, pool = threading.Lock(), ThreadPoolExecutor(workers, "jaxevo")

    def work() -> None:
        while not job.stopped.is_set():
            with lock:
                tile = next(tiles, None)
            if tile is None:
                return
            job.solve(tile)

    try:
        futures = [pool.submit(work) for _ in range(min(workers, len(rows)))]
        for future in wait(futures, return_when=FIRST_EXCEPTION).done:
            future.result()
    finally:
        job.stopped.set()
        pool.shutdown(cancel_futures=True)
