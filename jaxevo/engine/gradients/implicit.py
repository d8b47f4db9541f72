"""The derivative of an optimum, by the implicit function theorem.

At a minimum x of f(x, p), the gradient g in the free variables is 0, so H dx = -dg/dp dp. A
variable held by a bound follows the bound. The search that found x plays no part.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo._core import checks
from jaxevo.engine.plan.setup import MAX_EVALS
from jaxevo.engine.run.host import Host
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import Result, Status
from jaxevo.fast import choose
from jaxevo.fast.layouts import IN_TURN, settled_layout
from jaxevo.fast.programs import closed
from jaxevo.spaces import Bits, Box, Space
from jaxevo.types import Args, Objective, PyTree

NEWTON_EVALS = 5  # the point that the search found, and four steps from it
MAX_VARIABLES = 4096  # the Hessian is dense
_NEAR = 1e-3  # of a variable's scale: how far from stationary a point may be

Smooth = Callable[[Array], Array]
_product = functools.partial(jnp.matmul, precision="highest")


def search_budget(max_evals: int) -> int:
    """What is left for the search."""
    return checks.whole("max_evals", max_evals, NEWTON_EVALS + 2, MAX_EVALS) - NEWTON_EVALS


def refuse_unsuited(fun: Objective, constraints: Objective | None, space: Space) -> None:
    if isinstance(fun, Host):
        _refuse("a host objective", "write it with JAX")
    if constraints is not None:
        _refuse("constraints", "state them as bounds or as a smooth penalty")
    if isinstance(space, Bits):
        _refuse(f"{space!r}, which has no real variables", "search a Box")
    if isinstance(space, Box) and space.size > MAX_VARIABLES:
        _refuse(f"{space.size:,} variables", f"keep to {MAX_VARIABLES:,}, as the Hessian is dense")


def refuse_unsuited_algorithm(task: Task) -> None:
    if task.algorithm.several_objectives:
        _refuse("several objectives", "minimise a weighted sum")
    if not isinstance(task.space, Box):
        _refuse(f"{task.algorithm.name}, which searches bits", "leave algorithm out")


def _refuse(what: str, fix: str) -> None:
    raise TypeError(f"argmin cannot differentiate through {what}; {fix}, or use minimize.")


class Limits(NamedTuple):
    lower: Array
    upper: Array
    scale: Array
    whole: Array  # integer variables, which do not move


class Model(NamedTuple):
    """The objective near a point, to second order."""

    x: Array
    value: Array
    at_lower: Array
    at_upper: Array
    free: Array
    inverse: Array  # of the Hessian in the free variables; 0 in its null space and elsewhere
    step: Array  # Newton's, with held variables moved onto their bounds
    distance: Array  # from stationary, in the variables' scales; inf if that cannot be said

    @classmethod
    def at(cls, f: Smooth, x: Array, limits: Limits) -> "Model":
        (value, g), hessian = jax.value_and_grad(f)(x), jax.hessian(f)(x)
        lower, upper, scale, whole = limits
        curvature, near = jnp.maximum(jnp.diagonal(hessian), 0), 10 * _NEAR * scale

        def held(room: Array, push: Array) -> Array:
            """Whether a step down the gradient alone would cross a bound that is `room` away."""
            crosses = (room == 0) | (room * curvature <= push)
            return ~whole & (((push > 0) & (room <= near) & crosses) | (lower == upper))

        at_lower, at_upper = held(x - lower, g), held(upper - x, -g)
        free = ~(at_lower | at_upper | whole)
        both = free[:, None] & free[None]
        g, hessian = jnp.where(free, g, 0), jnp.where(both, hessian, 0)
        inverse = _pseudo_inverse(hessian, scale)
        newton = -_product(inverse, g)
        step = jnp.where(at_lower, lower - x, jnp.where(at_upper, upper - x, newton))
        # A slope that no curvature answers is a kink, or a point far from any minimum.
        unanswered = jnp.abs(g + _product(hessian, newton)) * scale
        size = jnp.abs(value) + jnp.max(jnp.where(free, curvature, 0) * scale**2)
        smooth = jnp.all(unanswered <= np.finfo(x.dtype).eps ** 0.5 * size) & jnp.isfinite(value)
        distance = jnp.max(jnp.abs(newton) / jnp.where(free, scale, 1))
        return cls(
            x, value, at_lower, at_upper, free, inverse, step, jnp.where(smooth, distance, jnp.inf)
        )

    def on_bounds(self, limits: Limits, elsewhere: ArrayLike) -> Array:
        """The `limits` of the variables that are held by them."""
        return jnp.where(
            self.at_lower, limits.lower, jnp.where(self.at_upper, limits.upper, elsewhere)
        )


def _slope_only(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0)


def _pseudo_inverse(hessian: Array, scale: Array) -> Array:
    """Scaled to a unit diagonal first, so that units do not decide what counts as singular."""
    diagonal = jnp.abs(jnp.diagonal(hessian))
    units = lax.stop_gradient(jnp.where(diagonal > 0, lax.rsqrt(diagonal), scale))
    outer = units[:, None] * units[None]
    cutoff = 10 * len(hessian) ** 0.5 * np.finfo(hessian.dtype).eps
    return jnp.linalg.pinv(hessian * outer, rtol=cutoff, hermitian=True) * outer


def _refined(f: Smooth, x: Array, limits: Limits, steps: int) -> Model:
    """The model after Newton steps. Values place a minimum to half the digits, slopes to all."""

    def step(carry: tuple[Model, Array], _: None) -> tuple[tuple[Model, Array], None]:
        model, share = carry
        x = jnp.clip(model.x + share * model.step, limits.lower, limits.upper)
        trial = Model.at(f, jnp.where(jnp.isfinite(x), x, model.x), limits)
        noise = np.finfo(x.dtype).eps ** 0.75 * jnp.abs(model.value)
        closer = (trial.distance <= model.distance) & (trial.value <= model.value + noise)
        taken = closer | (trial.value < model.value)
        return (choose(taken, trial, model), jnp.where(taken, 1, share / 4)), None

    return lax.scan(step, (Model.at(f, x, limits), jnp.ones((), x.dtype)), length=steps)[0][0]


def _optimum(task: Task, found: Result, run_args: Args) -> Result:
    """One run's result, refined, with the derivatives of `x` and `fun` attached."""
    box = cast(Box, task.space)
    start = box._flatten(found.x)

    def describe(x: Array, task: Task, run_args: Args) -> tuple[Array, Limits]:
        space = cast(Box, task.space)
        value = task.objective(space._unflatten(x), *task.args, *run_args)  # type: ignore[misc]
        return jnp.asarray(value, x.dtype).reshape(()), Limits(*space._limits_near(x))

    # `data` is everything but x that the objective or the bounds depend on, closures included.
    call, flat, _ = closed(describe, start, task, run_args)
    at = len(flat) - len(jax.tree.leaves((start, task, run_args)))
    data = flat[:at] + flat[at + 1 :]

    def described(x: Array, data: list[Array]) -> tuple[Array, Limits]:
        return call([*data[:at], x, *data[at:]])

    def objective(data: list[Array]) -> Smooth:
        return lambda x: described(x, data)[0]

    fixed = lax.stop_gradient(data)
    model = _refined(objective(fixed), start, described(start, fixed)[1], NEWTON_EVALS - 1)
    stationary = model.distance <= _NEAR

    @jax.custom_jvp
    def solution(data: list[Array], model: Model) -> tuple[Array, Array]:
        return model.x, model.value

    @jax.custom_jvp
    def solution_in_its_rule(data: list[Array], model: Model) -> tuple[Array, Array]:
        """JAX may drop a rule inside a `scan`, so this body has the right slope of its own."""
        limits = described(model.x, data)[1]
        x = model.on_bounds(limits, model.x)
        value, slope = jax.value_and_grad(objective(data))(x)
        x = x - _product(model.inverse, jnp.where(model.free, slope, 0))
        return model.x + _slope_only(x), model.value + _slope_only(value)

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        (data, model), moved = primals, tangents[0]
        x, value = solution_in_its_rule(data, model)
        limits, shift = jax.jvp(lambda data: described(x, data)[1], (data,), (moved,))
        near = Model.at(objective(data), x, limits)
        dx = near.on_bounds(shift, 0)

        def value_and_slope(x: Array, data: list[Array]) -> tuple[Array, Array]:
            value, slope = jax.value_and_grad(objective(data))(x)
            return value, jnp.where(near.free, slope, 0)

        dvalue, dslope = jax.jvp(value_and_slope, (x, data), (dx, moved))[1]
        trust = jnp.where(model.distance <= _NEAR, 1, jnp.nan).astype(x.dtype)
        return (x, value), ((dx - _product(near.inverse, dslope)) * trust, dvalue * trust)

    solution.defjvp(rule)
    solution_in_its_rule.defjvp(rule)
    x, value = solution(data, model)
    ended_well = found.status != Status.NO_FINITE_VALUE
    return dataclasses.replace(
        found,
        x=box._unflatten(x),
        fun=value,
        evals=found.evals + NEWTON_EVALS,
        status=jnp.where(ended_well & ~stationary, np.int32(Status.NOT_STATIONARY), found.status),
    )


@jax.jit
def differentiable(task: Task, found: Result, run_args: Args) -> Result:
    """Every run's result as a differentiable function of the task's data."""
    if settled_layout() == IN_TURN:
        return lax.map(lambda run: _optimum(task, *run), (found, run_args))
    return jax.vmap(_optimum, (None, 0, 0))(task, found, run_args)
