"""The errors of a run's best point, from the Jacobians there."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.context import full_precision
from jaxevo.engine.fits.covariance import Fit, Linear
from jaxevo.engine.fits.differences import Differences
from jaxevo.engine.gradients.problem import Bounds, FlatProblem
from jaxevo.engine.run import point
from jaxevo.engine.run.compiling import interruptible_jit
from jaxevo.engine.run.residuals import RESIDUALS
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.result import Result
from jaxevo.fast.control import map_rows, update_in_place_if
from jaxevo.fast.programs import closed
from jaxevo.fast.shards import on_each_shard
from jaxevo.spaces.options import Picked
from jaxevo.types import Args, PyTree, Scalar

#: Some residuals, and the excess of the constraints beside them.
Rows = tuple[Array, Array]


class Best(NamedTuple):
    x: PyTree
    fun: Array  # NaN for a run that is to get no errors

    @classmethod
    def of(cls, result: Result) -> "Best":
        return cls(vars(result)["x"], jnp.where(result.violation == 0, result.fun, jnp.nan))


def rows_in(values: Values, dtype: np.dtype) -> Rows:
    residuals = jnp.asarray(values.aux[RESIDUALS], dtype)
    return residuals, residuals[..., :0] if values.excess is None else jnp.asarray(values.excess)


def _fit(task: Task, x: Array, fun: Array, parts: list[Linear], accuracy: Scalar) -> Fit:
    bounds, is_rough = Bounds(*task.space._limits_near(x)), jnp.zeros(len(x), bool)
    return Fit(x, bounds, fun, parts[0], parts[1], task.equality_tolerance, is_rough, accuracy)


def differences_around(task: Task, x: Array) -> Differences:
    return Differences.around(x, Bounds(*task.space._limits_near(x)))


def fit_by_differences(task: Task, x: Array, fun: Array, rows: Rows) -> Fit:
    """From the `rows` at the points of `differences_around`."""
    found, normals = map(differences_around(task, x).jacobian, rows)
    parts = [Linear(rows[0][0], found.matrix), Linear(rows[1][0], normals.matrix)]
    return _fit(task, x, fun, parts, found.accuracy)._replace(is_rough=found.is_rough)


def shaped(problem: FlatProblem, fit: Fit) -> tuple[PyTree, Array]:
    """The errors with the structure of the point, and the covariance."""
    errors, covariance = fit.errors()

    def of_a_part(leaf: PyTree, is_real: bool) -> Array:
        shape = jnp.shape(leaf.index if isinstance(leaf, Picked) else leaf)
        return leaf if is_real else jnp.full(shape, np.nan, errors.dtype)

    leaves, tree = jax.tree.flatten(problem.point_at(errors), lambda node: isinstance(node, Picked))
    return jax.tree.unflatten(tree, list(map(of_a_part, leaves, problem.is_real))), covariance


def _exactly(rows_at: Callable[[Array], Rows], x: Array) -> list[Linear] | None:
    """If either mode of differentiation can."""
    for mode in (jax.jacfwd, jax.jacrev):
        try:
            call, inputs, _ = closed(mode(lambda x: (rows_at(x),) * 2, has_aux=True), x)
        except Exception:
            continue
        jacobians, values = call(inputs)
        return list(map(Linear, values, jacobians))
    return None


def _of_a_run(task: Task, best: Best, run_args: Args) -> tuple[PyTree, Array]:
    problem = FlatProblem.of(task, run_args, best.x)
    x = problem.variables

    def rows_at(x: Array) -> Rows:
        return rows_in(point.values_at(task, run_args, problem.point_at(x)), x.dtype)

    def by_differences() -> Fit:
        rows = lax.map(rows_at, differences_around(task, x).points)
        return fit_by_differences(task, x, best.fun, rows)

    def mended(exact: Linear) -> Linear:
        """A formula may give NaN for a slope that exists, as a power does at 0."""
        other = by_differences().residuals.jacobian
        return exact._replace(jacobian=jnp.where(jnp.isnan(exact.jacobian), other, exact.jacobian))

    if (parts := _exactly(rows_at, x)) is None:
        return shaped(problem, by_differences())
    has_gaps = jnp.any(jnp.isnan(parts[0].jacobian)) & jnp.isfinite(best.fun)
    parts[0] = update_in_place_if(has_gaps, mended, parts[0])
    return shaped(problem, _fit(task, x, best.fun, parts, 100 * float(np.finfo(x.dtype).eps)))


@on_each_shard
@interruptible_jit
def by_tracing(task: Task, best: Best, run_args: Args) -> tuple[PyTree, Array]:
    """Every run's errors and covariance, for JAX functions."""
    with full_precision():
        return map_rows(lambda run: _of_a_run(task, *run), lax.stop_gradient((best, run_args)))
