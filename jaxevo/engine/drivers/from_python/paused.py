"""The saved states of runs that wait for values, made fit to go on."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxevo.engine.drivers import larger_budget
from jaxevo.engine.drivers.from_python import programs
from jaxevo.engine.run import log, steps, waiting
from jaxevo.engine.run.shapes import shapes_of, stacked_shapes
from jaxevo.engine.run.state import Start
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values, values_in, with_aux
from jaxevo.engine.run.waiting import Waiting
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.engine.storage.trees import ByPath, by_path, fitted, from_paths, rows_of
from jaxevo.fast import choose


def best_values(state: ByPath) -> Values:
    """Values with the shapes of one point's, for each of the runs in a saved `state`."""
    best = values_in(state, "record/run/best/values/")
    if best.fun.ndim == 1:
        return best
    # With several objectives there is a best point in each, and `fun` holds just that value.
    violation, aux = jax.tree.map(lambda leaf: leaf[:, 0], (best.violation, best.aux))
    return with_aux(best._replace(violation=violation), aux)


def _after_first_population(task: Task, point: Values) -> Waiting:
    genomes = steps.first(task, Start(np.int32(0)))
    values = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(genomes), *a.shape)), point)
    return waiting.for_next(task, steps.init(task, np.int32(0), genomes, values))


def _waiting_shapes(task: Task, state: ByPath) -> Waiting:
    """The shapes of one run that waits, whose values are like those in a saved `state`."""
    return shapes_of(_after_first_population, task, rows_of(best_values(state), 0))


def restored(task: Task, state: ByPath) -> Waiting:
    return from_paths(state, stacked_shapes(_waiting_shapes(task, state), 1))


def _in_this_layout(task: Task, state: ByPath) -> ByPath:
    """A saved `state`. If its working memory was the other layout's, the runs ask again."""
    here = fitted(state, lambda: _waiting_shapes(task, state))
    return state if here is state else by_path(programs.ask_again(task, restored(task, here)))


def _extended(task: Task, state: ByPath, more: np.int32) -> ByPath:
    """A saved `state` with a larger budget. The runs that had ended ask again."""
    runs = restored(task, state)
    assert runs.record is not None
    runs = runs._replace(record=larger_budget.extended(task, runs.record, more))
    return by_path(choose(runs.mask.any(axis=1), runs, programs.ask_again(task, runs)))


def take_up(task: Task, table: RunTable) -> None:
    """Bring the paused runs of `table` to this layout, and to the budget of `task`."""
    table.revise_states(lambda state: _in_this_layout(task, log.with_room(task, state)))
    larger_budget.grant(table, task, functools.partial(_extended, task))
