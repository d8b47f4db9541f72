"""Ask and tell from Python, over several runs at once."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.engine.run import steps, waiting
from jaxevo.engine.run.host import refuse_gradients, spread_out
from jaxevo.engine.run.host_values import narrowed
from jaxevo.engine.run.shapes import stacked_shapes
from jaxevo.engine.run.state import Record, Start, is_running
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values, check_shape, with_excess_for, with_excess_like
from jaxevo.engine.run.waiting import Waiting
from jaxevo.engine.storage.result import Result, rows_of
from jaxevo.engine.storage.trees import ByPath, by_path, fitted, from_paths
from jaxevo.fast.cache import bounded_jit
from jaxevo.fast.kernel import kernel
from jaxevo.fast.layouts import by_layout, settled_as, settled_layout
from jaxevo.types import PyTree

T = TypeVar("T")


def _for_each_run(function: Callable[..., T], *per_run: PyTree) -> T:
    return by_layout(
        in_turn=kernel(lambda: lax.map(lambda one: function(*one), per_run)),
        side_by_side=lambda: jax.vmap(function)(*per_run),
    )


@bounded_jit
def _first(task: Task, starts: Start) -> Waiting:
    return _for_each_run(lambda start: waiting.for_first(task, steps.first(task, start)), starts)


@bounded_jit
def _next(task: Task, numbers: Array, runs: Waiting, values: Values) -> Waiting:
    told = functools.partial(waiting.told, task, masked_too=False)
    return _for_each_run(told, numbers, runs, values)


@bounded_jit
def _ask_again(task: Task, runs: Waiting) -> Waiting:
    return _for_each_run(functools.partial(waiting.for_next, task), runs.record)


@bounded_jit
def _results(task: Task, records: Record) -> Result:
    return _for_each_run(functools.partial(steps.result, task), records)


@bounded_jit
def _any_running(task: Task, records: Record) -> Array:
    return jnp.any(is_running(task, records.run))


def _best_values(state: ByPath) -> Values:
    """Values with the shapes of one point's, for each of the runs in a saved `state`."""
    best = "record/run/best/values/"
    fun, violation = state[best + "fun"], state.get(best + "violation")
    # With several objectives there is a best point in each, and `fun` holds just that value.
    violation = violation if violation is None or fun.ndim == 1 else violation[:, 0]
    return Values._make((fun, violation, state.get(best + "excess")))


def _waiting_shapes(task: Task, state: ByPath) -> Waiting:
    """The shapes of one run that waits, whose values are like those in a saved `state`."""

    def after_first_population(task: Task, point: Values) -> Waiting:
        genomes = steps.first(task, Start(np.int32(0)))
        values = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(genomes), *a.shape)), point)
        return waiting.for_next(task, steps.init(task, np.int32(0), genomes, values))

    return jax.eval_shape(after_first_population, task, rows_of(_best_values(state), 0))


def _restored(task: Task, state: ByPath) -> Waiting:
    return from_paths(state, stacked_shapes(_waiting_shapes(task, state), 1))


def in_this_layout(task: Task, state: ByPath) -> ByPath:
    """A saved `state`. If its working memory was the other layout's, the runs ask again."""
    here = fitted(state, lambda: _waiting_shapes(task, state))
    return state if here is state else by_path(_ask_again(task, _restored(task, here)))


class Stepper:
    """Some runs, from their start or from a saved `state`."""

    def __init__(self, task: Task, starts: Start, state: ByPath | None = None) -> None:
        refuse_gradients(task.algorithm)
        self._layout = settled_layout()  # for good: a state has the form of one layout
        self._task, self._numbers = jax.device_put((task, starts.number))
        self._like: Values | None = None  # of no points, once some have been told
        if state is None:
            self.waiting = self._call(_first, starts)
            self.mask = np.asarray(self.waiting.mask)  # runs by slots; all off once all have ended
        else:
            resumed = self._call(_restored, self._call(in_this_layout, state))
            self._wait_at(resumed, rows_of(_best_values(state), slice(0)))

    def _call(self, function: Callable[..., T], *args: PyTree) -> T:
        with settled_as(self._layout):
            return function(self._task, *args)

    @property
    def started(self) -> bool:
        return self.waiting.record is not None

    def ask(self) -> PyTree:
        """The points in `mask`, along a leading axis."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[self.mask], self.waiting.points)

    def tell(self, values: Values) -> None:
        """Take the values of `ask`'s points, and go on to the next step that wants any."""
        task, first = self._task, 0 if self.started else len(self.mask)
        values = values._replace(fun=check_shape(task.algorithm, values.fun))
        values = narrowed(values, task.space.dtype, task.sign, first)
        if self._like is None:
            values = with_excess_for(task.algorithm, task.space.size, values)
        else:
            values = with_excess_like(self._like, values, np)
        like = rows_of(values, slice(0))
        if self._like and jax.tree.map(np.shape, self._like) != jax.tree.map(np.shape, like):
            raise ValueError("Give as many objectives as before, and constraints always or never.")
        later = self._call(_next, self._numbers, self.waiting, spread_out(values, self.mask))
        self._wait_at(later, like)

    def _wait_at(self, runs: Waiting, like: Values) -> None:
        """Pass the steps at which no run wants a value."""
        while not (mask := np.asarray(runs.mask)).any() and self._call(_any_running, runs.record):
            runs = self._call(_next, self._numbers, runs, spread_out(like, mask))
        self.waiting, self.mask, self._like = runs, mask, like

    def result(self) -> Result:
        return jax.device_get(self._call(_results, self.waiting.record))
