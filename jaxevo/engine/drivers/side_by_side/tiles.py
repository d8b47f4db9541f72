"""Many runs side by side: wide tiles, sharded over devices that never wait on each other.

A tile is given up once three quarters of its runs have ended. Those left join the ones left
from other tiles, and in the end move to a narrower program if that is worth compiling. None of
this depends on the clock, so the same call always puts a run in the same places. Only under a
time limit do several tiles take turns, and each then keeps its runs.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.engine.drivers.job import Job, PerRun
from jaxevo.engine.drivers.scheduler import Scheduler
from jaxevo.engine.drivers.side_by_side import loop
from jaxevo.engine.drivers.side_by_side.placement import Placement
from jaxevo.engine.drivers.watch import Watch
from jaxevo.engine.plan import memory
from jaxevo.engine.run import shapes
from jaxevo.engine.run.compiling import compiled
from jaxevo.engine.run.point import operations
from jaxevo.engine.run.state import Record
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import Status
from jaxevo.engine.storage.run_table import Tile
from jaxevo.engine.storage.trees import by_path, from_paths, rows_of
from jaxevo.fast.cache import PROGRAMS, own_jit, remembered
from jaxevo.fast.layouts import default_devices
from jaxevo.fast.persistent import persistent
from jaxevo.types import PyTree

_LARGEST_TILE = 2**32  # bytes; a wider tile is no faster, and its block would outlast a slice
_COMPILE = 1e13  # the bytes and operations that take an accelerator about as long as a compile
# XLA may round differently at each width. On a CPU nothing is gained by a wide tile, so all
# calls share one width, and a run has the same bits however many others there are.
_CPU_WIDTH: int | None = 8


def _start(placement: Placement, task: Task, tile: PerRun, used: Array) -> Record:
    def one(task: Task, _: None, run: tuple[PerRun, Array]) -> Record:
        own, used = run
        return loop.start(own.task(task), own.start, own.run_args, used)

    return placement.for_each_run(one, task, None, (tile, used))


def _advance(
    placement: Placement,
    task: Task,
    tile: PerRun,
    used: Array,
    records: Record,
    blocks: Array,
    enough: Array,
) -> PyTree:
    def one(task: Task, limits: PyTree, run: PyTree) -> PyTree:
        (blocks, enough), (own, used, record) = limits, run
        record = loop.ended_unless(used, task, record)
        return loop.advance(own.task(task), record, own.run_args, blocks, enough)

    return placement.for_each_run(one, task, (blocks, enough), (tile, used, records))


@dataclasses.dataclass
class _Programs:
    """What serves every tile of one form and width."""

    start: jax.stages.Compiled
    advance: jax.stages.Compiled
    width: int  # slots on each device
    needs: int  # bytes of each device, the objective's scratch included
    pace: float = 0.0  # blocks a second in the last slice


@remembered(PROGRAMS)
@persistent
def _programs(placement: Placement, width: int, form: shapes.Signature) -> _Programs:
    task, one = shapes.stand_in(form)
    tile, used = shapes.stacked_shapes((one, np.bool_(True)), width * placement.parts)
    count, traced = np.int32(0), own_jit(_start, placement).trace(task, tile, used)
    in_place = own_jit(_advance, placement, donated=(3,))  # the records
    later = in_place.trace(task, tile, used, traced.out_info, count, count)
    start, advance = compiled(traced, later)
    return _Programs(start, advance, width, max(map(memory.whole_need_of, (start, advance))))


@remembered(PROGRAMS)
@persistent
def _estimates(form: shapes.Signature) -> tuple[int, int]:
    """For one run, before compiling: its bytes, and the operations of one evaluation."""
    task, one = shapes.stand_in(form)
    whole = one.task(task)
    return loop.run_bytes(whole, one.run_args), operations(whole, one.run_args)


def _joined(first: Tile | None, second: Tile | None) -> Tile | None:
    if first is None or second is None:
        return first or second
    return jax.tree.map(lambda *parts: np.concatenate(parts), first, second)


class WideTiles:
    """One call's work."""

    def __init__(self, job: Job, watch: Watch, placement: Placement) -> None:
        self.job = job
        self.watch = watch
        self.placement = placement
        devices = placement.mesh.local_devices
        is_checking = devices[0].platform == "cpu" and placement.splits_runs
        self.fixed_width = _CPU_WIDTH if is_checking else None
        self.task = placement.put_shared(job.shared)
        self.left: Tile | None = None  # the runs that thin tiles have handed back
        self.enough = 0  # runs on a device, at which the tile in hand counts as thin
        self.form = shapes.signature((self.task, job.first))
        available = min(map(memory.of_device, devices))
        self.programs = self._widest(available)
        self._tile_bytes = shapes.size_in_bytes(self.programs.start.out_info)
        inputs = self.slots * shapes.size_in_bytes(job.first)
        on_a_device = (self._tile_bytes * (1 + job.table.keeps_states) + inputs) / placement.parts
        #: The tiles that stay on the devices between turns, by their first row; and how many may.
        self.staying: dict[int, tuple[PerRun, np.ndarray, Record]] = {}
        self.places = max(1.0, (available - self.programs.needs) / 2 / on_a_device)
        if watch.may_stop or job.cost_varies:  # an earlier call's data may have been cheaper
            self.programs.pace = 0.0

    @property
    def slots(self) -> int:
        return self.programs.width * self.placement.parts

    def _widest(self, available: float) -> _Programs:
        """Programs for equal tiles, as few as fit. A guess, then the compiler's count."""
        runs = self.fixed_width or math.ceil(len(self.job.rows) / self.placement.parts)
        data = shapes.size_in_bytes(self.task)
        room = max(available - data, 0) / 2  # the rest is for others, and for a tile being saved
        most = min(room, _LARGEST_TILE) / _estimates(self.form)[0]
        while True:
            width = math.ceil(runs / math.ceil(runs / max(1, int(most))))
            programs = _programs(self.placement, width, self.form)
            needs, limit = programs.needs - data, min(room, 2 * _LARGEST_TILE)
            if needs <= limit or width == 1:
                memory.require_on_device(programs.needs, available)
                return programs
            most = 0.9 * width * limit / needs

    def _narrowed_for(self, tile: Tile) -> bool:
        """Move to a program that just holds `tile`, if its runs may go on for long enough."""
        width = 2 ** math.ceil(math.log2(math.ceil(len(tile.rows) / self.placement.parts)))
        assert tile.state is not None
        evals, steps = tile.state["run/evals"].astype(float), tile.state["run/step"]
        run_bytes, each_eval = _estimates(self.form)
        work_left = np.max((self.job.max_evals - evals) * (run_bytes * steps / evals + each_eval))
        if self.fixed_width or (self.programs.width - width) * work_left < _COMPILE:
            return False
        with self.watch.compiling():
            self.programs = _programs(self.placement, width, self.form)
        return True

    def _regrouped(self) -> Iterator[Tile]:
        """Fresh tiles and, whenever the runs that are left fill one, those."""
        self.enough = self.programs.width // 4
        for tile in self.job.table.tiles(self.job.rows, lambda: self.slots):
            yield tile
            if (left := self.left) and len(left.rows) >= self.slots:
                self.left = (
                    rows_of(left, slice(self.slots, None)) if len(left.rows) > self.slots else None
                )
                yield rows_of(left, slice(self.slots))
        while left := self.left:
            is_crowded = len(left.rows) > self.programs.width // 4 * self.placement.parts
            is_worth_thinning = is_crowded or self._narrowed_for(left)
            self.left, self.enough = None, self.programs.width // 4 * is_worth_thinning
            yield left

    def solve(self, watch: Watch) -> None:
        """Under a time limit tiles take turns, and otherwise each goes on until it is thin."""
        table, rows = self.job.table, self.job.rows
        if not (watch.has_limit and table.unfinished(rows) > self.slots):
            tiles, room = self._regrouped(), 1.0
        else:
            tiles = table.tiles(rows, lambda: self.slots, behind_first=True)
            room = self.places + memory.spare() / self._tile_bytes
            if not self.placement.splits_runs:  # all processes must take the tiles in one order
                room = math.inf
        begin = functools.partial(_InHand, self)
        Scheduler(table, rows, watch, begin=begin, tiles=tiles, room=room).take_all()


class _InHand:
    """A tile's runs. Between their turns they stay on the devices, if there is a place for them."""

    def __init__(self, work: WideTiles, tile: Tile) -> None:
        self._work, self._tile, self.rows = work, tile, tile.rows

    def _placed(self) -> tuple[PerRun, np.ndarray, Record]:
        """The runs' own inputs, which slots they use, and their records."""
        work, (rows, state) = self._work, self._tile
        programs, slots = work.programs, np.arange(work.slots)
        padded, used = np.minimum(slots, len(rows) - 1), slots < len(rows)
        inputs = work.placement.put_by_run(work.job.per_run(rows[padded]))
        if state is None:
            records = programs.start(work.task, inputs, used)
            programs.pace *= not work.job.cost_varies
        else:
            records = from_paths(rows_of(state, padded), programs.start.out_info)
            records = work.placement.put_by_run(records)
        return inputs, used, jax.block_until_ready(records)

    def advance(self, seconds: float) -> bool:
        work, programs, rows = self._work, self._work.programs, self._tile.rows
        stayed = work.staying.pop(self.rows[0], None)
        inputs, used, records = stayed or self._placed()
        began, blocks = time.perf_counter(), max(1, int(programs.pace * seconds))
        limits = np.int32(blocks), np.int32(work.enough)
        records, *report = programs.advance(work.task, inputs, used, records, *limits)
        result, done = jax.device_get(report)
        if done.any():
            programs.pace = done.max() / (time.perf_counter() - began + 1e-6)
        # The next slice overwrites the records, so a checkpoint gets its own.
        kept = jax.tree.map(jnp.copy, records) if work.job.table.keeps_states else records
        work.job.table.note(rows, rows_of(result, slice(len(rows))), kept)

        running = result.status == Status.RUNNING
        is_thin = running.reshape(work.placement.parts, -1).sum(axis=1).max() <= work.enough
        if not is_thin and len(work.staying) + 1 <= work.places:
            work.staying[self.rows[0]] = inputs, used, records
        elif len(left := np.flatnonzero(running)):
            self._tile = Tile(rows[left], rows_of(by_path(records), left))
            if is_thin:
                work.left = _joined(work.left, self._tile)
            else:
                work.job.table.set_aside(rows)
        return not is_thin


def solve_side_by_side(job: Job, watch: Watch) -> None:
    """Finish `job`, unless it is stopped."""
    with watch.compiling():
        work = WideTiles(job, watch, Placement.over(default_devices(), splits_runs=True))
    work.solve(watch)
