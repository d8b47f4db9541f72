"""A run that waits for values from outside: the pure functions behind all ask and tell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.engine.run import history, steps
from jaxevo.engine.run.state import Record, is_running
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Answer, Values, cost_of
from jaxevo.fast import branch, choose, order, take
from jaxevo.ops._common import joined
from jaxevo.ops.survival.pareto import best_first
from jaxevo.types import Genomes, PyTree


class Waiting(NamedTuple):
    """A run that waits for the values of `points[mask]`. Once it has ended, the mask is off."""

    record: Record | None  # None before the first population is told
    genomes: Genomes
    mask: Array
    points: PyTree
    keys: Array | None = None  # for a noisy objective
    #: In `AskTell`, which of constraints and equalities were given, as keys that hold nothing.
    limits: dict[str, None] | None = None
    #: In `AskTell`, what `add` needs in order to ask again.
    undo: PyTree = None


class Added(NamedTuple):
    """Points that were never asked for, with their values. Rows outside `mask` only pad them."""

    genomes: Genomes
    mask: Array
    values: Values


def for_first(task: Task, number: Array, genomes: Genomes) -> Waiting:
    """Waiting for the values of a first population."""
    points = jax.vmap(task.space.decode)(genomes)
    keys = steps.first_keys(task, number, len(genomes))
    return Waiting(None, genomes, jnp.ones(len(genomes), bool), points, keys)


def for_next(task: Task, record: Record) -> Waiting:
    """Waiting for the values of what `record`'s run asks for next."""
    (genomes, mask, _, keys), asked = steps.ask(task, task.space.genes, record.run)
    run = choose(is_running(task, record.run), asked, record.run)
    points = jax.vmap(task.space.decode)(genomes)
    return Waiting(record._replace(run=run), genomes, mask, points, keys)


def answered(
    task: Task,
    number: Array,
    waiting: Waiting,
    values: Values,
    added: Added | None = None,
    *,
    masked_too: bool,
) -> Record:
    """The run after `values`, which were computed for the `masked_too` rows or only the wanted."""
    record, genomes, mask, *_ = waiting
    if record is None:
        record = steps.init(task, number, *_best_of_both(task, genomes, values, added))
    else:
        wanted, last = jnp.sum(mask, dtype=np.int32), record.run
        proposal = steps.Proposal(genomes, mask, wanted)
        answer = Answer(values, jnp.int32(len(mask)) if masked_too else wanted)
        run = branch(
            is_running(task, last),
            lambda: steps.tell(task, task.space.genes, last, proposal, answer),
            lambda: last,
        )
        record = record._replace(run=run if added is None else steps.add(task, run, *added))
    return history.write(task, record)


def _best_of_both(
    task: Task, genomes: Genomes, values: Values, added: Added | None
) -> tuple[Genomes, Values]:
    """A first population in which `added` points have taken the places of worse ones."""
    if added is None:
        return genomes, values
    size = len(genomes)
    genomes, mask, values = joined(Added(genomes, jnp.ones(size, bool), values), added)
    cost = cost_of(values, mask, task.maximize)
    return take((genomes, values), best_first(cost, size) if cost.ndim == 2 else order(cost)[:size])
