"""Whether a run is still gaining: the pure half of `Stop`."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core.cost import infeasible_floor
from jaxevo.engine.run.state import Gain, Run
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import cost_of
from jaxevo.fast import choose, compute_once
from jaxevo.fast.control import map_rows
from jaxevo.ops.survival.directions import lattice, lattice_size

_DIRECTIONS = 48  # at least


def standing(task: Task, run: Run) -> Gain:
    """What `run` has reached."""
    cost, values = run.best.cost, run.best.values
    if task.algorithm.several_objectives:
        values = task.algorithm.members(run.state)[1]
        cost = cost_of(values, jnp.ones(len(values.fun), bool), task.maximize)
    violation = jnp.zeros((), cost.dtype) if values.violation is None else values.violation
    return Gain(run.evals, cost, jnp.min(violation))


def noted(task: Task, run: Run, is_news: Array) -> Run:
    """`run`, with this as its last gain if it is one. Only a step that `is_news` can be."""
    if task.stall is None or run.gain is None:
        return run
    last, now = run.gain, standing(task, run)
    gain = _gain_of_front(last.cost, now.cost) if now.cost.ndim else last.cost - now.cost
    is_catching_up = (now.violation > 0) & jnp.any(last.cost < jnp.inf)
    gain = jnp.where(is_catching_up, last.violation - now.violation, gain)
    return run._replace(gain=choose(is_news & (gain > task.stall.tolerance), now, last))


def _gain_of_front(before: Array, after: Array) -> Array:
    """How far a front has moved, on average over directions: the fall in its R2 indicator.

    Members always come and go along a front, so a new non-dominated point proves nothing. Both
    fronts are scaled to the box that holds them, and the gain is scaled back by its mean side.
    """
    limit, objectives = infeasible_floor(after.dtype) / 2, after.shape[1]
    both = jnp.maximum(jnp.concatenate([before, after]), -limit)
    columns, usable = [both[:, i] for i in range(objectives)], both[:, 0] <= limit
    low = [jnp.min(jnp.where(usable, column, limit)) for column in columns]
    sides = [jnp.max(jnp.where(usable, c - a, 0)) for c, a in zip(columns, low, strict=True)]
    scaled = compute_once(
        [(c - a) / jnp.where(s > 0, s, 1) for c, a, s in zip(columns, low, sides, strict=True)]
    )

    def gain_along(weights: Array) -> Array:
        reach = functools.reduce(jnp.maximum, (weights[i] * c for i, c in enumerate(scaled)))
        reach = jnp.where(usable, reach, jnp.inf)
        return jnp.min(reach[: len(before)]) - jnp.min(reach[len(before) :])

    gain = jnp.mean(map_rows(gain_along, jnp.asarray(_weights(objectives), after.dtype)))
    return jnp.where(gain < jnp.inf, gain * sum(sides) / objectives, gain)


def _weights(objectives: int) -> np.ndarray:
    divisions = next(h for h in itertools.count(1) if lattice_size(objectives, h) >= _DIRECTIONS)
    weights = lattice(objectives, divisions)
    return weights / weights.max(axis=1, keepdims=True)
