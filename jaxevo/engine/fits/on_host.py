"""The errors of a host function's fits, which take evaluations of their own."""

import jax
import numpy as np
from jax import Array

from jaxevo.engine.fits import differences, errors
from jaxevo.engine.fits.errors import Best, Rows
from jaxevo.engine.gradients.problem import FlatProblem
from jaxevo.engine.plan.request import Request
from jaxevo.engine.run.compiling import interruptible_jit
from jaxevo.engine.run.host.calls import Calls
from jaxevo.engine.run.host.failures import Failures
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.points import Points, resized
from jaxevo.engine.storage.result import Result, Status, usable
from jaxevo.engine.storage.trees import placed, rows_of
from jaxevo.fast.control import map_rows
from jaxevo.types import PyTree


@interruptible_jit
def _points_around(task: Task, x: PyTree) -> PyTree:
    def of_a_run(x: PyTree) -> PyTree:
        problem = FlatProblem.of(task, (), x)
        return jax.vmap(problem.point_at)(errors.differences_around(task, problem.variables).points)

    return map_rows(of_a_run, x)


@interruptible_jit
def _errors_from(task: Task, best: Best, rows: Rows) -> tuple[PyTree, Array]:
    def of_a_run(run: tuple[Best, Rows]) -> tuple[PyTree, Array]:
        (x, fun), rows = run
        problem = FlatProblem.of(task, (), x)
        return errors.shaped(problem, errors.fit_by_differences(task, problem.variables, fun, rows))

    return map_rows(of_a_run, (best, rows))


def with_errors(request: Request, found: Result) -> Result:
    """A run that was stopped, or has no point to speak of, gets no more calls and no errors."""
    task, found = request.task.without_algorithm(), jax.device_get(found)
    shape, dtype = (len(found.run), differences.count(task.space._reals)), task.space.dtype
    is_due = usable(found) & ~np.isin(found.status, (Status.RUNNING, Status.STOPPED))
    at: PyTree = np.nonzero(np.broadcast_to(is_due[:, None], shape))
    best = Best.of(found._with(fun=np.where(is_due, found.fun, np.nan).astype(dtype)))
    points = rows_of(jax.device_get(_points_around(task, best.x)), at)
    values = _values_at(request, points, at[0]) if is_due.any() else None
    rows: PyTree = tuple(np.full((len(at[0]), size), np.nan, dtype) for size in (1, 0))
    if values is not None and values.aux is not None:
        rows = jax.device_get(errors.residuals_and_excess(values, dtype))
    x_error, covariance = _errors_from(task, best, placed(rows, shape, at))

    if (kept := found.points) is not None:
        kept = jax.tree.map(lambda leaf: resized(leaf, leaf.shape[1] + shape[1]), kept)
    if kept is not None and values is not None:
        new = Points(
            points, values.fun, 0 * at[0] if values.violation is None else values.violation
        )
        for whole, part in zip(jax.tree.leaves(kept), jax.tree.leaves(new), strict=True):
            whole[at[0], found.evals[at[0]] + at[1]] = part
    evals = found.evals + np.int32(shape[1]) * is_due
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
