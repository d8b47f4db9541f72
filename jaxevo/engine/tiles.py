"""Many runs of a JAX objective: cut into tiles, advanced in slices of time, on every core."""

import functools
import math
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxevo.engine import loop
from jaxevo.engine.layouts import Layout, choose_layout
from jaxevo.engine.progress import Watcher
from jaxevo.engine.result import Result, Status
from jaxevo.engine.task import Task

_SLICE_SECONDS = 0.2  # how long a tile runs unwatched; Ctrl-C waits about this long


@functools.partial(jax.jit, static_argnums=0)
def _start(layout: Layout, task: Task, numbers: Any, run_args: Any, count: Any) -> Any:
    def one(wrap: loop.Wrap, task: Task, run: Any) -> Any:
        return loop.start(wrap, task, *run)

    return layout.map(one, task, (numbers, run_args), count)


@functools.partial(jax.jit, static_argnums=0)
def _advance(
    layout: Layout, task: Task, records: Any, run_args: Any, count: Any, pause: Any
) -> Any:
    def one(wrap: loop.Wrap, shared: Any, run: Any) -> Any:
        return loop.advance(wrap, shared[0], run[0], run[1], shared[1])

    return layout.map(one, (task, pause), (records, run_args), count)


def size_in_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _to_host(leaf: Any) -> Any:
    """A NumPy array, which slices without compiling. Typed keys have no such form."""
    return leaf if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np.asarray(leaf)


def join(parts: list[Any]) -> Any:
    """The rows of several pytrees, as one on the host."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


@functools.lru_cache(maxsize=64)
def _programs(layout: Layout, runs: int, tree: Any, shapes: tuple[Any, ...], config: str) -> Any:
    """A tile's slots and its two programs. JAX's `config` is only a part of the cache's key."""
    task, one = tree.unflatten(shapes)
    record = jax.eval_shape(functools.partial(loop.start, loop.as_is), task, *one)
    slots = layout.slots(runs, size_in_bytes((record, one)))
    numbers, run_args = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((slots, *x.shape), x.dtype), one
    )
    count = layout.share(np.int32(0))
    start = _start.trace(layout, task, numbers, run_args, count)
    advance = _advance.trace(layout, task, start.out_info, run_args, count, count)
    lowered = start.lower(), advance.lower()
    with ThreadPoolExecutor(2) as pool:
        return slots, *pool.map(lambda program: program.compile(), lowered)


class _Tiles:
    """One call's work, and the state that its threads share."""

    def __init__(
        self, task: Task, runs: range, run_args: loop.RunArgs, watch: Watcher | None
    ) -> None:
        self.layout = layout = choose_layout()
        self.task, self.max_evals = layout.share(task), int(task.max_evals)
        self.per_run = np.asarray(runs, np.int32), jax.tree.map(_to_host, run_args)
        self.watch, self.stopped = watch, threading.Event()
        self.stride = 1024  # evaluations per slice, tuned as the work goes
        # JAX's 64-bit switch may be set for the calling thread alone.
        self.x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        leaves, tree = jax.tree.flatten((self.task, jax.tree.map(lambda x: x[0], self.per_run)))
        self.slots, self.start, self.advance = _programs(
            layout,
            len(runs) if layout.sized_by_runs else 0,
            tree,
            tuple(map(_abstract, leaves)),
            repr(jax.config.values),
        )
        # Small jobs get smaller tiles, so that every worker has several to take.
        shares = 1 if layout.workers == 1 else 4 * layout.workers
        size = min(self.slots, math.ceil(len(runs) / shares))
        self.tiles = [range(len(runs))[at : at + size] for at in range(0, len(runs), size)]

    def _inputs(self, tile: range) -> tuple[Any, Any, Any]:
        rows = np.minimum(tile.start + np.arange(self.slots), tile[-1])
        numbers, run_args = jax.tree.map(lambda leaf: leaf[rows], self.per_run)
        return numbers, run_args, np.int32(len(tile))

    def solve(self, index: int) -> Result | None:
        """One tile from start to end, unless the call is stopped."""
        tile = self.tiles[index]
        numbers, run_args, count = self._inputs(tile)
        with jax.enable_x64(self.x64):
            records, pause = self.start(self.task, numbers, run_args, count), 0
            while not self.stopped.is_set():
                began, stride = time.perf_counter(), self.stride
                pause = min(pause + stride, self.max_evals)
                records, result = self.advance(self.task, records, run_args, count, np.int32(pause))
                result = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(tile)], result)
                if self.watch is not None:
                    self.watch(index, result)
                if not np.any(result.status == Status.RUNNING):
                    return result
                speed_up = _SLICE_SECONDS / (time.perf_counter() - began + 1e-6)
                self.stride = math.ceil(stride * min(speed_up, 8))
        return None


def solve_in_tiles(
    task: Task, runs: range, run_args: loop.RunArgs, watch: Watcher | None
) -> Result:
    """Every run's result. Memory holds the tiles in hand and the results, nothing more."""
    job = _Tiles(task, runs, run_args, watch)
    pool = ThreadPoolExecutor(job.layout.workers, "jaxevo")
    try:
        futures = [pool.submit(job.solve, index) for index in range(len(job.tiles))]
        for future in wait(futures, return_when=FIRST_EXCEPTION).done:
            future.result()
        return join([future.result() for future in futures])  # type: ignore[misc]
    finally:
        job.stopped.set()
        pool.shutdown(cancel_futures=True)
