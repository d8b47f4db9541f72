"""The Jacobian at each run's best point, and the result with the errors that follow from it."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.context import full_precision
from jaxevo.engine.fits.covariance import Fit, Linear
from jaxevo.engine.gradients.problem import Bounds, FlatProblem
from jaxevo.engine.plan.request import Request
from jaxevo.engine.run import point
from jaxevo.engine.run.compiling import interruptible_jit
from jaxevo.engine.run.host_calls import Calls
from jaxevo.engine.run.host_failures import Failures
from jaxevo.engine.run.residuals import RESIDUALS
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.points import Points, resized
from jaxevo.engine.storage.result import Result, Status, placed, rows_of, usable
from jaxevo.fast.control import map_rows
from jaxevo.fast.programs import closed
from jaxevo.fast.shards import on_each_shard
from jaxevo.spaces.options import Picked
from jaxevo.types import Args, PyTree

_STEP = 0.4  # the power of eps, in a difference's share of its parameter


def host_evals(reals: int) -> int:
    """Those that the errors of a host function take."""
    return 2 * reals


def with_errors(request: Request, found: Result) -> Result:
    """`found`, which has a run axis."""
    if request.host is not None:
        return _by_host_calls(request, jax.device_get(found))
    task, run_args = request.replicated()
    best = vars(found)["x"], found.fun, found.violation
    x_error, covariance = _by_tracing(task.without_algorithm(), best, run_args)
    return found._with(x_error=x_error, covariance=covariance)


def _rows(values: Values, dtype: np.dtype) -> tuple[Array, Array]:
    """The residuals and the constraints."""
    residuals = jnp.asarray(values.aux[RESIDUALS], dtype)
    return residuals, residuals[..., :0] if values.excess is None else jnp.asarray(values.excess)


def _either_side(task: Task, problem: FlatProblem) -> Array:
    """For each parameter in turn a point below the best one; and then those above."""
    x, eps = problem.variables, np.finfo(problem.dtype).eps
    lower, upper, scale, whole = task.space._limits_near(x)
    step = eps**_STEP * jnp.clip(jnp.abs(x), eps**0.25 * scale, scale) * ~whole
    step = jnp.maximum(step, 4 * eps * jnp.abs(x) * ~whole)
    return jnp.clip(x + jnp.concatenate([-jnp.diag(step), jnp.diag(step)]), lower, upper)


def _by_differences(sides: Array, rows: Array) -> Linear:
    (below, above), span = jnp.split(rows, 2), jnp.diagonal(jnp.subtract(*jnp.split(sides, 2)))
    jacobian = jnp.where(span == 0, 0, (below - above).T / span)
    return Linear(jnp.nanmean(rows, axis=0), jacobian)


def _errors(
    task: Task,
    problem: FlatProblem,
    best: PyTree,
    parts: list[Linear],
    slack: Array,
    is_exact: bool,
) -> tuple[PyTree, Array]:
    """Shaped like the point, and as a covariance."""
    x, (_, fun, violation), eps = problem.variables, best, float(np.finfo(problem.dtype).eps)
    accuracy = 100 * eps if is_exact else 10 * eps ** (1 - _STEP)
    bounds, fun = Bounds(*task.space._limits_near(x)), jnp.where(violation == 0, fun, jnp.nan)
    errors, covariance = Fit(x, bounds, fun, parts[0], parts[1], slack, accuracy).errors()

    def of_a_part(leaf: PyTree, is_real: bool) -> Array:
        shape = jnp.shape(leaf.index if isinstance(leaf, Picked) else leaf)
        return leaf if is_real else jnp.full(shape, np.nan, x.dtype)

    leaves, tree = jax.tree.flatten(problem.point_at(errors), lambda node: isinstance(node, Picked))
    return jax.tree.unflatten(tree, list(map(of_a_part, leaves, problem.is_real))), covariance


def _slack(task: Task, has_equalities: bool) -> Array:
    """An equality is a wall on either side, and counts as active anywhere between the two."""
    return 2 * task.equality_tolerance * has_equalities


def _exactly(rows_at: Callable[[Array], PyTree], x: Array) -> list[Linear] | None:
    """If either mode of differentiation can."""
    for mode in (jax.jacfwd, jax.jacrev):
        try:
            call, inputs, _ = closed(mode(lambda x: (rows_at(x),) * 2, has_aux=True), x)
        except Exception:
            continue
        jacobians, values = call(inputs)
        return list(map(Linear, values, jacobians))
    return None


@on_each_shard
@interruptible_jit
def _by_tracing(task: Task, best: PyTree, run_args: Args) -> tuple[PyTree, Array]:
    has_equalities = any("equalities" in f.code.outputs.limits for f in task.functions.values())

    @full_precision()
    def of_run(run: PyTree) -> tuple[PyTree, Array]:
        best, run_args = run
        problem = FlatProblem.of(task, run_args, best[0])

        def rows_at(x: Array) -> tuple[Array, Array]:
            return _rows(point.values_at(task, run_args, problem.point_at(x)), x.dtype)

        exact, sides = _exactly(rows_at, problem.variables), _either_side(task, problem)
        parts = exact or [_by_differences(sides, rows) for rows in lax.map(rows_at, sides)]
        return _errors(task, problem, best, parts, _slack(task, has_equalities), bool(exact))

    return map_rows(of_run, lax.stop_gradient((best, run_args)))


@interruptible_jit
def _points_for_differences(task: Task, x: PyTree) -> PyTree:
    def of_run(x: PyTree) -> PyTree:
        problem = FlatProblem.of(task, (), x)
        return jax.vmap(problem.point_at)(_either_side(task, problem))

    return map_rows(of_run, x)


@interruptible_jit
def _from_host_values(task: Task, best: PyTree, rows: PyTree, slack: Array) -> tuple[PyTree, Array]:
    def of_run(run: PyTree) -> tuple[PyTree, Array]:
        problem = FlatProblem.of(task, (), run[0][0])
        parts = list(map(functools.partial(_by_differences, _either_side(task, problem)), run[1]))
        return _errors(task, problem, run[0], parts, slack, is_exact=False)

    return map_rows(of_run, (best, rows))


def _by_host_calls(request: Request, found: Result) -> Result:
    """A run that was stopped, or has no point to speak of, gets no more calls and no errors."""
    host, task, count = request.host, request.task.without_algorithm(), len(found.run)
    assert host is not None
    each, dtype = host_evals(task.space._reals), task.space.dtype
    is_due = usable(found) & ~np.isin(found.status, (Status.RUNNING, Status.STOPPED))
    at: PyTree = np.nonzero(np.broadcast_to(is_due[:, None], (count, each)))
    runs, slots = at
    best = vars(found)["x"], np.where(is_due, found.fun, np.nan).astype(dtype), found.violation
    points = rows_of(jax.device_get(_points_for_differences(task, best[0])), at)
    values = _values_at(request, points, runs) if len(runs) else None
    rows: PyTree = [np.full((len(runs), size), np.nan, dtype) for size in (1, 0)]
    if values is not None and values.aux is not None:
        rows = jax.device_get(_rows(values, dtype))
    slack = _slack(task, host.equalities is not None or "equalities" in (host.form.limits or ()))
    x_error, covariance = _from_host_values(task, best, placed(rows, (count, each), at), slack)

    if (kept := found.points) is not None:
        kept = jax.tree.map(lambda leaf: resized(leaf, leaf.shape[1] + each).copy(), kept)
    if kept is not None and values is not None:
        new = Points(points, values.fun, 0 * runs if values.violation is None else values.violation)
        for whole, part in zip(jax.tree.leaves(kept), jax.tree.leaves(new), strict=True):
            whole[runs, found.evals[runs] + slots] = part
    evals = found.evals + np.int32(each) * is_due
    return found._with(x_error=x_error, covariance=covariance, evals=evals, points=kept)


def _values_at(request: Request, points: PyTree, runs: np.ndarray) -> Values:
    """With noise, a run's points share their key."""
    host, task = request.host, request.task
    assert host is not None
    numbers = np.asarray(request.runs, np.uint32)[runs]
    keys = np.c_[np.tile(task.key, (len(runs), 1)), numbers] if task.noise else None
    calls = Calls(host, points, runs, keys, lambda fun: None, failures := Failures())
    try:
        calls.work()
    finally:
        calls.cancel()
    failures.warn()
    return calls.ledger.values(np.arange(len(runs)), host.equality_tolerance, task.space.dtype)
