"""What a run carries. These field names are paths in saved files."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo.engine.run.log import Log
from jaxevo.engine.run.tally import Tally
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.result import History
from jaxevo.types import Cost, Genomes, PyTree

PATIENCE = 10_000  # steps in a row that ask for nothing before a run counts as stalled


class Start(NamedTuple):
    """What sets one run apart before it has begun."""

    number: PyTree
    x0: PyTree = None  # its own genomes, in place of the task's


class Best(NamedTuple):
    """The best point so far; with several objectives, the best in each."""

    genome: Genomes
    cost: Cost
    values: Values


class Gain(NamedTuple):
    """What a run had when it last gained enough for the stall rule."""

    evals: Array
    cost: Cost  # with several objectives, of all its members
    violation: Array


class Phase:
    """What a noisy run is doing; see `audit.py`."""

    SEARCH, RACE, MEASURE, CONFIRM, OVER, TEST = range(6)


class Audit(NamedTuple):
    """What a noisy run carries besides."""

    phase: Array
    todo: Array  # evaluations until the phase ends
    candidates: Genomes
    least: Cost  # since the last race
    race: Tally  # of each candidate
    measure: Tally  # of the winner
    error: Array  # of the run's best value
    on_target: Array
    generation: Array  # the step at which it began
    jump: Array  # the range of the latest step's values that were not all equal
    tests: Array  # of the target, so far
    aux: PyTree = None  # of the holder's latest evaluation that did not fail
    signs: Array | None = None  # of the race; see `sign_test.py`


class Run(NamedTuple):
    """Everything that changes from step to step."""

    key: Array  # the two words of fold_in(key, run)
    step: Array
    state: PyTree  # the algorithm's
    best: Best
    evals: Array
    padding: Array
    idle: Array
    gain: Gain | None = None
    audit: Audit | None = None
    log: Log | None = None


class Record(NamedTuple):
    """A run and what is written about it now and then."""

    number: Array
    run: Run
    history: History
    written: Array  # history points so far


def reaches(task: Task, cost: Cost, values: Values) -> Array:
    """Whether a point is on target. Beside constraints, a huge cost is no longer its value."""
    if values.violation is None:
        return cost <= task.target
    value = jnp.maximum(task.sign * values.fun, jnp.finfo(cost.dtype).min)
    return (values.violation == 0) & (value <= task.target)


def on_target(task: Task, run: Run) -> Array:
    if run.audit is not None:
        return (run.audit.phase == Phase.OVER) & run.audit.on_target
    if task.algorithm.several_objectives:
        return jnp.array(False)
    return reaches(task, run.best.cost, run.best.values)


def has_stalled(task: Task, run: Run) -> Array:
    if task.stall is None or run.gain is None:
        return jnp.array(False)
    return run.evals - run.gain.evals >= task.stall.evals


def has_converged(task: Task, run: Run) -> Array:
    """A noisy run ends only after an audit."""
    return has_stalled(task, run) if run.audit is None else run.audit.phase == Phase.OVER


def is_running(task: Task, run: Run) -> Array:
    running = (run.evals < task.max_evals) & ~on_target(task, run) & (run.idle < PATIENCE)
    return running if task.stall is None else running & ~has_converged(task, run)
