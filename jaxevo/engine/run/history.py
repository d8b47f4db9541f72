"""The snapshots that a run takes at even shares of its budget."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.engine.run.shapes import stacked_shapes
from jaxevo.engine.run.state import Record, Run, is_running
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import History
from jaxevo.fast import choose, put_row, take
from jaxevo.fast.layouts import by_layout
from jaxevo.fast.ranking import search_sorted


def snapshot(task: Task, run: Run) -> History:
    diagnostics = jax.tree.map(jnp.asarray, task.algorithm.diagnostics(task.space.genes, run.state))
    return History(run.evals, run.best.values.fun, diagnostics)


def empty(task: Task, run: Run) -> History:
    return jax.tree.map(
        jnp.zeros_like, stacked_shapes(jax.eval_shape(snapshot, task, run), len(task.marks))
    )


def next_mark(task: Task, written: Array) -> Array:
    """The count at which history point `written` is due."""
    return take(jnp.append(task.marks, np.int32(2**31 - 1)), written)


def _reached(task: Task, run: Run) -> Array:
    """The count up to which history points are due: for a run that has ended, all the rest."""
    return jnp.where(is_running(task, run), run.evals, task.max_evals)


@jax.jit
def write(task: Task, record: Record) -> Record:
    """Write the points that are due."""
    if len(task.marks) == 0:
        return record
    now, reached = snapshot(task, record.run), _reached(task, record.run)

    def one_by_one() -> Record:
        history, written = lax.while_loop(
            lambda carry: next_mark(task, carry[1]) <= reached,
            lambda carry: (put_row(carry[0], carry[1], now), carry[1] + 1),
            (record.history, record.written),
        )
        return record._replace(history=history, written=written)

    def at_once() -> Record:
        return write_trail(task, record, jax.tree.map(lambda leaf: leaf[None], now), jnp.int32(0))

    return by_layout(in_turn=one_by_one, side_by_side=at_once)


def write_trail(task: Task, record: Record, trail: History, last: Array) -> Record:
    """Write the points that fell due in some steps, from the snapshots after steps 0 to `last`."""
    due = task.marks <= _reached(task, record.run)
    steps = jnp.minimum(search_sorted(trail.evals, task.marks), last)
    new = due & (lax.iota(np.int32, len(due)) >= record.written)
    history = choose(new, take(trail, steps), record.history)
    return record._replace(history=history, written=jnp.sum(due, dtype=np.int32))


def respaced(marks: Array, history: History, reached: Array) -> History:
    """A run's snapshots for the `marks` of a larger budget, as far as it has `reached`."""
    if len(marks) == 0:
        return history
    is_written = history.evals > 0
    places = jnp.searchsorted(jnp.where(is_written, history.evals, np.int32(2**31 - 1)), marks)
    places = jnp.minimum(places, jnp.sum(is_written) - 1)
    kept = jax.tree.map(lambda leaf: leaf[places], history)
    return choose(marks <= reached, kept, jax.tree.map(jnp.zeros_like, kept))
