"""A run that waits for values from outside: the pure functions behind all ask and tell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.engine.run import history, steps
from jaxevo.engine.run.state import Record, is_running
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Answer, Values
from jaxevo.fast import branch, choose
from jaxevo.types import Genomes, PyTree


class Waiting(NamedTuple):
    """A run that waits for the values of `points[mask]`. Once it has ended, the mask is off."""

    record: Record | None  # None before the first population is told
    genomes: Genomes
    mask: Array
    points: PyTree


def for_first(task: Task, genomes: Genomes) -> Waiting:
    """Waiting for the values of a first population."""
    return Waiting(
        None, genomes, jnp.ones(len(genomes), bool), jax.vmap(task.space.decode)(genomes)
    )


def for_next(task: Task, record: Record) -> Waiting:
    """Waiting for the values of what `record`'s run asks for next."""
    (genomes, mask, _), asked = steps.ask(task, task.space.genes, record.run)
    run = choose(is_running(task, record.run), asked, record.run)
    return Waiting(record._replace(run=run), genomes, mask, jax.vmap(task.space.decode)(genomes))


def told(
    task: Task, number: Array, waiting: Waiting, values: Values, *, masked_too: bool
) -> Waiting:
    """The run after `values`, which were computed for the `masked_too` rows or only the wanted."""
    record, genomes, mask, _ = waiting
    if record is None:
        record = steps.init(task, number, genomes, values)
    else:
        wanted, last = jnp.sum(mask, dtype=np.int32), record.run
        proposal = steps.Proposal(genomes, mask, wanted)
        answer = Answer(values, jnp.int32(len(mask)) if masked_too else wanted)
        run = branch(
            is_running(task, last),
            lambda: steps.tell(task, task.space.genes, last, proposal, answer),
            lambda: last,
        )
        record = record._replace(run=run)
    return for_next(task, history.write(task, record))
