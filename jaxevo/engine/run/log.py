"""A run's log of all its counted evaluations, for `keep_points`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.points import Points, resized
from jaxevo.engine.storage.trees import ByPath, blank
from jaxevo.fast import choose, take
from jaxevo.fast.indexing import compact
from jaxevo.types import Genomes, PyTree


class Log(NamedTuple):
    """Only the rows below the run's `evals` mean anything. These names are paths in saved files."""

    genomes: Genomes
    fun: Array
    violation: Array

    @classmethod
    def of(cls, genomes: Genomes, values: Values) -> "Log":
        zeros = jnp.zeros(len(genomes), values.fun.dtype)
        return cls(genomes, values.fun, zeros if values.violation is None else values.violation)


def begun(task: Task, genomes: Genomes, values: Values) -> Log | None:
    """With a first population in it, if the task keeps a log."""
    return padded(Log.of(genomes, values), task.log_rows - len(genomes)) if task.log_rows else None


def padded(rows: PyTree, more: int) -> PyTree:
    """With so many `more` rows that are blank."""

    def pad(leaf: Array) -> Array:
        return lax.pad(leaf, blank((), leaf.dtype), [(0, more, 0)] + [(0, 0, 0)] * (leaf.ndim - 1))

    return jax.tree.map(pad, rows)


def extended(
    log: Log | None, evals: Array, genomes: Genomes, mask: Array, values: Values
) -> Log | None:
    """After `evals` rows, those in `mask`. One slice is rewritten, in place, as a kernel can."""
    if log is None:
        return None
    width = min(len(mask), len(log.fun))
    start = jnp.minimum(evals, len(log.fun) - width)
    numbers = lax.iota(np.int32, width) + (start - evals)  # of its rows, among the new ones
    is_new = (numbers >= 0) & (numbers < jnp.sum(mask, dtype=np.int32))
    slots = take(compact(mask)[0], jnp.maximum(numbers, 0))
    new = take(Log.of(genomes, values), jnp.where(is_new, slots, 0))

    def written(whole: Array, rows: Array) -> Array:
        rows = choose(is_new, rows, lax.dynamic_slice_in_dim(whole, start, width))
        return lax.dynamic_update_slice_in_dim(whole, rows, start, 0)

    return jax.tree.map(written, log, new)


def points(task: Task, log: Log, evals: Array) -> Points:
    """As the user sees them."""
    found = Points(jax.vmap(task.space.decode)(log.genomes), log.fun, log.violation)
    blanks = jax.tree.map(lambda leaf: jnp.full_like(leaf, blank((), leaf.dtype)), found)
    return choose(lax.iota(np.int32, len(log.fun)) < evals, found, blanks)


def with_room(task: Task, states: ByPath) -> ByPath:
    """Saved `states`, whose logs have the rows for the budget of `task`."""
    logs = (path for path in states if path.removeprefix("record/").startswith("run/log/"))
    return states | {path: resized(states[path], task.log_rows) for path in logs}
