"""The errors of a JAX function's fits, from its exact Jacobians if it has any."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.context import full_precision
from jaxevo.engine.fits.covariance import Fit, Linear
from jaxevo.engine.fits.errors import (
    Best,
    Rows,
    differences_around,
    fit_by_differences,
    fit_of,
    residuals_and_excess,
    shaped,
)
from jaxevo.engine.gradients.modes import first_that_traces
from jaxevo.engine.gradients.problem import FlatProblem
from jaxevo.engine.run import point
from jaxevo.engine.run.compiling import interruptible_jit
from jaxevo.engine.run.task import Task
from jaxevo.fast.control import map_rows, update_in_place_if
from jaxevo.fast.shards import on_each_shard
from jaxevo.types import Args, PyTree

_MODES = jax.jacfwd, jax.jacrev


def _exactly(rows_at: Callable[[Array], Rows], x: Array) -> list[Linear] | None:
    """If either mode of differentiation can."""
    with_values = (mode(lambda x: (rows_at(x),) * 2, has_aux=True) for mode in _MODES)
    found = first_that_traces(with_values, x)
    return None if isinstance(found, Exception) else list(map(Linear, found[1], found[0]))


def _of_a_run(task: Task, best: Best, run_args: Args) -> tuple[PyTree, Array]:
    problem = FlatProblem.of(task, run_args, best.x)
    x = problem.variables

    def rows_at(x: Array) -> Rows:
        return residuals_and_excess(point.values_at(task, run_args, problem.point_at(x)), x.dtype)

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
    return shaped(problem, fit_of(task, x, best.fun, parts, 100 * float(np.finfo(x.dtype).eps)))


@on_each_shard
@interruptible_jit
def errors_of(task: Task, best: Best, run_args: Args) -> tuple[PyTree, Array]:
    """Every run's errors and covariance."""
    with full_precision():
        return map_rows(lambda run: _of_a_run(task, *run), lax.stop_gradient((best, run_args)))
