"""From a search's result to a sharpened, checked and differentiable one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.context import full_precision
from jaxevo.engine.gradients import implicit
from jaxevo.engine.gradients.auxiliary import aux_at
from jaxevo.engine.gradients.certificate import Certificate, Smoothness
from jaxevo.engine.gradients.implicit import Data, Optimum
from jaxevo.engine.gradients.model import Model
from jaxevo.engine.gradients.problem import Bounds, Expansion, FlatProblem
from jaxevo.engine.run import log, point
from jaxevo.engine.run.compiling import interruptible_jit
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import values_with
from jaxevo.engine.storage.points import Points
from jaxevo.engine.storage.result import Result, Status
from jaxevo.fast import choose
from jaxevo.fast.layouts import IN_TURN, settled_layout
from jaxevo.fast.shards import on_each_shard
from jaxevo.types import Args, PyTree

ON_FAILURE = "nan", "zero"

# Differences at the probes are shorter and longer, so that a Hessian that depends on them fails.
_STRETCHES = 0.6, 1.4, 1.0


def newton_evals(reals: int, is_constrained: bool) -> int:
    """The point found and four steps; with constraints, it is seen twice, and takes six."""
    return 0 if reals == 0 else 8 if is_constrained else 5


class _Visits(NamedTuple):
    """A row for each counted evaluation."""

    x: Array
    cost: Array
    excess: Array


def _examined(problem: FlatProblem, bounds: Bounds, tolerance: Array, evals: int) -> PyTree:
    """The `_Visits` of Newton's steps, the certificate of the model after them, and its smoothness.

    One loop makes the steps and then the probes, since a Hessian may take long to compile.
    """
    start, is_equality = problem.variables, problem.is_equality
    is_constrained = len(is_equality) > 0

    def certificate(model: Model) -> Certificate:
        return Certificate(problem, model, bounds, tolerance)

    def to_visit(model: Model, share: Array, probe: Array) -> tuple[Array, Array]:
        at_probe = lambda: model.point_of(certificate(model).probes[probe], bounds)  # noqa: E731
        return lax.cond(probe >= 0, at_probe, lambda: model.stepped(share, bounds))

    def after_step(model: Model, share: Array, seen: Expansion) -> PyTree:
        trial = Model.at(seen, bounds, is_equality)
        taken = (share == 0) | model.is_improved_by(trial, bounds, certificate(model).solver_noise)
        passed = Smoothness(jnp.array(True), jnp.array(True))
        return (choose(taken, trial, model), jnp.where(taken, 1, share / 4)), passed

    def visit(carry: tuple[Model, Array], number: Array) -> PyTree:
        (model, share), probe = carry, number - evals
        # The first visit stays at the start. So does the second, to bring in the multipliers.
        share = jnp.where(number <= is_constrained, 0, share)
        x, multipliers = to_visit(model, share, probe)
        stretch = jnp.where(probe >= 0, jnp.asarray(_STRETCHES, x.dtype)[probe], 1)
        seen = problem.expansion(x, multipliers, bounds.reach(x, stretch))
        after_probe = lambda: (carry, certificate(model).at_a_probe(probe, seen))  # noqa: E731
        carry, smoothness = lax.cond(
            probe >= 0, after_probe, lambda: after_step(model, share, seen)
        )
        return carry, (smoothness, _Visits(seen.x, seen.cost, seen.excess))

    blank = Model.blank(start, len(is_equality)), jnp.zeros((), start.dtype)
    numbers = jnp.arange(evals + 2 + is_constrained, dtype=np.int32)
    (model, _), (at_probes, visits) = lax.scan(visit, blank, numbers)
    return (
        jax.tree.map(lambda rows: rows[:evals], visits),
        certificate(model),
        certificate(model).smoothness(at_probes),
    )


def _sharpened(
    task: Task, found: Result, problem: FlatProblem, evals: int
) -> tuple[Optimum, Array, Points | None]:
    """The optimum near what was `found`, where its held variables are, and all points so far."""
    cost, problem = task.sign * found.fun, lax.stop_gradient(problem)
    start, is_usable = problem.variables, (found.violation == 0) & jnp.isfinite(cost)
    if evals == 0:
        return Optimum.of_no_reals(cost, Smoothness(is_usable, is_usable)), start, found.points
    bounds = Bounds(*task.space._limits_near(start))
    fixed, tolerance = lax.stop_gradient((bounds, task.equality_tolerance))
    visits, certificate, smoothness = _examined(problem, fixed, tolerance, evals)
    model = certificate.model

    # Right at a jump, the search's own point may round to the far side here, and slide down that.
    # It may also have gained from the tolerance of the equalities, which are now met exactly.
    lent = jnp.where(problem.is_equality, model.seen.multipliers * visits.excess[0], 0)
    went_astray = model.seen.cost > cost + certificate.value_noise + 2 * jnp.sum(jnp.abs(lent))
    smoothness = Smoothness(*(each & is_usable & ~went_astray for each in smoothness))
    is_kept = smoothness.is_stationary if len(model.rows) else ~went_astray
    as_found = model.seen._replace(x=start, cost=cost)
    model = model._replace(seen=choose(is_kept, model.seen, as_found))
    points = found.points and _with_visits(task, found, problem, lax.stop_gradient(visits))
    return Optimum.of(model, fixed, smoothness), model.on_bounds(bounds, model.x), points


def _with_visits(task: Task, found: Result, problem: FlatProblem, visits: _Visits) -> Points:
    """The points that the search `found`, and then those of Newton's steps."""
    limits = {
        "constraints": visits.excess[:, ~problem.is_equality],
        "equalities": visits.excess[:, problem.is_equality],
    }
    tolerance = lax.stop_gradient(task.equality_tolerance)
    values = values_with(task.sign * visits.cost, limits, tolerance, problem.dtype)
    assert values.violation is not None
    new = Points(jax.vmap(problem.point_at)(visits.x), values.fun, values.violation)
    return jax.tree.map(
        lambda whole, rows: lax.dynamic_update_slice_in_dim(whole, rows, found.evals, 0),
        log.padded(found.points, len(visits.x)),
        new,
    )


@full_precision()
def _result(task: Task, found: Result, run_args: Args, on_failure: str) -> Result:
    """One run's, with the derivatives of `x` and `fun` attached."""
    problem = FlatProblem.of(task, run_args, task.space._with_live_options(found.x))
    evals = newton_evals(task.space._reals, point.is_constrained(task))
    optimum, held, points = _sharpened(task, found, problem, evals)
    x, cost = implicit.point_and_cost(Data(problem, held), optimum, on_failure)
    at_optimum = FlatProblem.of(task, run_args, x)
    ended_well = (found.status != Status.NO_FINITE_VALUE) & (found.status != Status.INFEASIBLE)
    has_failed = ended_well & ~optimum.smoothness.is_smooth
    return found._with(
        x=x,
        fun=task.sign * cost,
        aux=aux_at(at_optimum, at_optimum.variables),
        points=points,
        evals=found.evals + evals,
        status=jnp.where(has_failed, np.int32(Status.NOT_STATIONARY), found.status),
    )


def _for_all_runs(on_failure: str) -> Callable[[Task, Result, Args], Result]:
    @on_each_shard
    @interruptible_jit
    def differentiable(task: Task, found: Result, run_args: Args) -> Result:
        def of_run(run: tuple[Result, Args]) -> Result:
            return _result(task, *run, on_failure)

        if settled_layout() == IN_TURN:  # `map_rows` might trace all this for both layouts
            return lax.map(of_run, (found, run_args))
        return jax.vmap(of_run)((found, run_args))

    return differentiable


#: By `on_failure`: every run's result as a differentiable function of the task's data.
DIFFERENTIABLE = {each: _for_all_runs(each) for each in ON_FAILURE}
