"""The compiled parts of a `Stepper`, each for all its runs."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxevo.engine.run import steps, waiting
from jaxevo.engine.run.compiling import interruptible_jit
from jaxevo.engine.run.state import Record, Start, is_running
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.engine.run.waiting import Added, Waiting
from jaxevo.engine.storage.result import Result
from jaxevo.fast.control import map_rows
from jaxevo.fast.kernel import kernel
from jaxevo.fast.layouts import by_layout
from jaxevo.fast.packing import Packed
from jaxevo.types import PyTree

T = TypeVar("T")
SMALL = 2**12  # elements, up to which a copy at each step costs less than another argument


def _for_each_run(function: Callable[..., T], *per_run: PyTree) -> T:
    return map_rows(lambda one: function(*one), per_run)


def _in_one_piece(function: Callable[..., T]) -> Callable[..., T]:
    """In turn, XLA's runtime would take longer over a step's many small parts than they do."""

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        return by_layout(
            in_turn=lambda: kernel(function)(*args), side_by_side=lambda: function(*args)
        )

    return call


class Runs(NamedTuple):
    """Runs that wait. Python reads the last four at every step, and the rest seldom."""

    waiting: Packed[Waiting]
    genomes: Array
    mask: Array
    points: PyTree
    keys: Array | None

    @classmethod
    def of(cls, runs: Waiting, xp: ModuleType = jnp) -> "Runs":
        return cls(Packed.of(runs, SMALL, xp), runs.genomes, runs.mask, runs.points, runs.keys)


@_in_one_piece
def first(task: Task, starts: Start) -> Waiting:
    def one(start: Start) -> Waiting:
        return waiting.for_first(task, start.number, steps.first(task, start))

    return _for_each_run(one, starts)


@_in_one_piece
def step(
    call: Packed[tuple[Task, Array]], runs: Packed[Waiting], values: Values, added: Added | None
) -> Runs:
    task, numbers = call.opened()

    def told(*own: PyTree) -> Waiting:
        return waiting.for_next(task, waiting.answered(task, *own, masked_too=False))

    return Runs.of(_for_each_run(told, numbers, runs.opened(), values, added))


@interruptible_jit
@_in_one_piece
def ask_again(task: Task, runs: Waiting) -> Waiting:
    return _for_each_run(functools.partial(waiting.for_next, task), runs.record)


@_in_one_piece
def results(task: Task, records: Record) -> Result:
    return _for_each_run(functools.partial(steps.result, task), records)


def any_running(task: Task, records: Record) -> Array:
    return jnp.any(is_running(task, records.run))
