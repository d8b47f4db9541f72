"""The errors of a run's best point, from Jacobians that `traced` or `on_host` works out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.engine.fits.covariance import Fit, Linear
from jaxevo.engine.fits.differences import Differences
from jaxevo.engine.gradients.problem import Bounds, FlatProblem
from jaxevo.engine.run.residuals import RESIDUALS
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.result import Result
from jaxevo.spaces.options import Picked
from jaxevo.types import PyTree, Scalar

#: Some residuals, and the excess of the constraints beside them.
Rows = tuple[Array, Array]


class Best(NamedTuple):
    x: PyTree
    fun: Array  # NaN for a run that is to get no errors

    @classmethod
    def of(cls, result: Result) -> "Best":
        return cls(vars(result)["x"], jnp.where(result.violation == 0, result.fun, jnp.nan))


def residuals_and_excess(values: Values, dtype: np.dtype) -> Rows:
    residuals = jnp.asarray(values.aux[RESIDUALS], dtype)
    return residuals, residuals[..., :0] if values.excess is None else jnp.asarray(values.excess)


def fit_of(task: Task, x: Array, fun: Array, parts: list[Linear], accuracy: Scalar) -> Fit:
    bounds, is_rough = Bounds(*task.space._limits_near(x)), jnp.zeros(len(x), bool)
    return Fit(x, bounds, fun, parts[0], parts[1], task.equality_tolerance, is_rough, accuracy)


def differences_around(task: Task, x: Array) -> Differences:
    return Differences.around(x, Bounds(*task.space._limits_near(x)))


def fit_by_differences(task: Task, x: Array, fun: Array, rows: Rows) -> Fit:
    """From the `rows` at the points of `differences_around`."""
    found, normals = map(differences_around(task, x).jacobian, rows)
    parts = [Linear(rows[0][0], found.matrix), Linear(rows[1][0], normals.matrix)]
    return fit_of(task, x, fun, parts, found.accuracy)._replace(is_rough=found.is_rough)


def shaped(problem: FlatProblem, fit: Fit) -> tuple[PyTree, Array]:
    """The errors with the structure of the point, and the covariance."""
    errors, covariance = fit.errors()

    def of_a_part(leaf: PyTree, is_real: bool) -> Array:
        shape = jnp.shape(leaf.index if isinstance(leaf, Picked) else leaf)
        return leaf if is_real else jnp.full(shape, np.nan, errors.dtype)

    leaves, tree = jax.tree.flatten(problem.point_at(errors), lambda node: isinstance(node, Picked))
    return jax.tree.unflatten(tree, list(map(of_a_part, leaves, problem.is_real))), covariance
