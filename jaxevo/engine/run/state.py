"""What a run carries. These field names are paths in saved files."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.result import History
from jaxevo.types import Cost, Genomes, PyTree

PATIENCE = 10_000  # steps in a row that ask for nothing before a run counts as stalled


class Start(NamedTuple):
    """What sets one run apart before it has begun."""

    number: PyTree
    x0: Genomes | None = None  # its own, in place of the task's


class Best(NamedTuple):
    """The best point so far; with several objectives, the best in each."""

    genome: Genomes
    cost: Cost
    values: Values


class Run(NamedTuple):
    """Everything that changes from step to step."""

    key: Array  # the two words of fold_in(key, run)
    step: Array
    state: PyTree  # the algorithm's
    best: Best
    evals: Array
    padding: Array
    idle: Array


class Record(NamedTuple):
    """A run and what is written about it now and then."""

    number: Array
    run: Run
    history: History
    written: Array  # history points so far


def on_target(task: Task, run: Run) -> Array:
    return jnp.array(False) if task.algorithm.several_objectives else run.best.cost <= task.target


def is_running(task: Task, run: Run) -> Array:
    return (run.evals < task.max_evals) & ~on_target(task, run) & (run.idle < PATIENCE)
