"""One run on several cores, where a step's evaluations take milliseconds.

XLA's runtime takes independent loops one after another, since they share their scratch. So Python
steps the run, and threads share out each step's blocks. The blocks are those of `loop.py`.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.engine.drivers import job as jobs
from jaxevo.engine.drivers.job import PerRun
from jaxevo.engine.run import history, shapes, steps
from jaxevo.engine.run.compiling import compiled
from jaxevo.engine.run.evaluation import block_size, values_of
from jaxevo.engine.run.point import operations
from jaxevo.engine.run.state import Record, is_running
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Answer, Values
from jaxevo.engine.storage.result import Result
from jaxevo.engine.storage.trees import rows_of
from jaxevo.fast import compute_once, take
from jaxevo.fast.cache import own_jit
from jaxevo.fast.indexing import filled_rows
from jaxevo.fast.kernel import kernel
from jaxevo.fast.packing import Packed
from jaxevo.types import PyTree

Points = tuple[Array, Array | None]  # genomes, and their keys if the objective is noisy

_HEAVY = 2**23  # operations in a step; Python then adds at most about a tenth to its time


def _as_tile(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def _own_task(shared: Task, tile: PerRun) -> Task:
    return rows_of(tile, 0).task(shared)


def _first(shared: Task, tile: PerRun) -> Points:
    task, start = _own_task(shared, tile), rows_of(tile.start, 0)
    genomes = steps.first(task.without_objective(), start)
    return genomes, steps.first_keys(task, start.number, len(genomes))


def _init(shared: Task, tile: PerRun, genomes: Array, values: Values) -> Record:
    task = _own_task(shared, tile).without_objective()
    return _as_tile(steps.init(task, tile.start.number[0], genomes, values))


def _noted(shared: Task, tile: PerRun, records: Record) -> tuple[Record, Result, Array]:
    """With the history up to date; the result so far; and whether the run goes on."""
    task = _own_task(shared, tile).without_objective()
    record = history.write(task, rows_of(records, 0))
    return _as_tile(record), _as_tile(steps.result(task, record)), is_running(task, record.run)


def _ask(shared: Task, tile: PerRun, records: Record) -> tuple[steps.Proposal, Record]:
    task = _own_task(shared, tile).without_objective()
    proposal, run = steps.ask(task, task.space.genes, rows_of(records.run, 0))
    return proposal, records._replace(run=_as_tile(run))


def _tell(
    shared: Task, tile: PerRun, proposal: steps.Proposal, records: Record, values: Values
) -> tuple[Record, Result, Array]:
    task, run = _own_task(shared, tile).without_objective(), rows_of(records.run, 0)
    answer = Answer(values, jnp.int32(len(proposal.mask)))
    run = steps.tell(task, task.space.genes, run, proposal, answer)
    return _noted(shared, tile, records._replace(run=_as_tile(run)))


def _share(size: int, shared: Task, tile: PerRun, points: Points, ends: Array) -> Values:
    """Values for all `points`, of which those in the blocks between the two `ends` are true."""
    task, run_args = _own_task(shared, tile), rows_of(tile.run_args, 0)
    blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, size, leaf.shape[1]), points)

    def of_block(number: Array) -> Values:
        return values_of(task, run_args, *compute_once(take(blocks, number)))

    found = filled_rows(of_block, ends[0], ends[1], len(blocks[0]))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), found)


def suits(shared: Task, one: PerRun) -> bool:
    """It depends on the search alone, so a run has the same programs alone or among thousands."""
    task = one.task(shared)
    if task.algorithm.uses_gradient or task.algorithm.sparse or not block_size(task.first_size):
        return False
    records = shapes.stacked_shapes(jobs.record_shapes(shared, one), 1)
    slots = len(jax.eval_shape(_ask, shared, shapes.stacked_shapes(one, 1), records)[0].mask)
    return slots == task.first_size and slots * operations(task, one.run_args) >= _HEAVY


class Heavy:
    """`start` and `advance` for a tile of one run, which may use some `threads`."""

    def __init__(self, shared: Task, one: PerRun) -> None:
        rows, tile = one.task(shared).first_size, shapes.stacked_shapes(one, 1)
        self._rows, self._size = rows, block_size(rows) or rows

        def traced(function: PyTree, *args: PyTree) -> jax.stages.Traced:
            return own_jit(kernel(function)).trace(shared, tile, *args)

        first, ends = traced(_first), jax.ShapeDtypeStruct((2,), np.int32)
        share = traced(lambda *args: _share(self._size, *args), first.out_info, ends)
        init = traced(_init, first.out_info[0], share.out_info)
        ask = traced(_ask, init.out_info)
        tell = traced(_tell, *ask.out_info, share.out_info)
        self.compiled = compiled(first, init, traced(_noted, init.out_info), ask, tell, share)
        self._first, self._init, self._noted, self._ask, self._tell, self._share = self.compiled

    def _values(
        self, pool: ThreadPoolExecutor, threads: int, own: PyTree, points: Points
    ) -> Values:
        blocks = self._rows // self._size
        cuts = np.linspace(0, blocks, min(threads, blocks) + 1).astype(np.int32)

        def between(ends: tuple[np.int32, np.int32]) -> Values:
            found = jax.device_get(self._share(*own, points, np.array(ends)))
            return rows_of(found, slice(ends[0] * self._size, ends[1] * self._size))

        mine, *rest = itertools.pairwise(cuts)
        others = pool.map(between, rest)
        return jax.tree.map(lambda *parts: np.concatenate(parts), between(mine), *others)

    def start(self, shared: Task, tile: PerRun, count: np.int32, *, threads: int) -> Packed[Record]:
        own = jax.device_put((shared, tile))
        points = self._first(*own)
        with ThreadPoolExecutor(threads) as pool:
            values = self._values(pool, threads, own, points)
        return Packed.for_a_tile(self._init(*own, points[0], values))

    def advance(
        self,
        shared: Task,
        tile: PerRun,
        count: np.int32,
        packed: Packed[Record],
        pause: np.int32,
        *,
        threads: int,
    ) -> tuple[Packed[Record], Packed[Result]]:
        own = jax.device_put((shared, tile))
        records, result, goes_on = self._noted(*own, packed.opened_on_host())
        with ThreadPoolExecutor(threads) as pool:
            while goes_on and np.asarray(result.evals)[0] < pause:
                proposal, records = self._ask(*own, records)
                values = self._values(pool, threads, own, (proposal.genomes, proposal.keys))
                records, result, goes_on = self._tell(*own, proposal, records, values)
        return Packed.for_a_tile(records), Packed.for_a_tile(result)
