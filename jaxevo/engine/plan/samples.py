"""A JAX objective's values at a few fixed points."""

import jax
import numpy as np

from jaxevo._core import precision
from jaxevo.engine.plan.request import Request
from jaxevo.engine.run.evaluation import values_of
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.traced_function import TracedFunction
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.result import Result, rows_of
from jaxevo.fast.cache import bounded_jit
from jaxevo.fast.programs import equations
from jaxevo.types import Args

_LARGE = 1024  # a value from which an offset is suspected
_LITTLE = 1e-3  # of the value: a gain that is suspected to be of rounding's size


@bounded_jit
def _sample(task: Task, run_args: Args) -> Values:
    return values_of(task, run_args, task.space.genes.sample(0, 8), None)


def sample_values(request: Request, run: int = 0) -> Values:
    """At eight points. Checkpoints hold these, so the points may not change."""
    return jax.device_get(_sample(request.task, rows_of(request.run_args, run)))


def check_resolution(request: Request, result: Result) -> None:
    """Warn if a run that gained little on a large value was blinded by float32."""
    objective = request.task.objective
    if not isinstance(objective, TracedFunction) or result.fun.dtype != np.float32:
        return
    curves = result.history.fun if request.setup.history else None
    if result.objectives == 1 and curves is None:
        curves = result.fun[:, None]
    if curves is None:
        return
    first, last = (curves[:, at].reshape(len(curves), -1).astype(float) for at in (0, -1))
    with np.errstate(invalid="ignore"):
        suspect = np.any((abs(last) >= _LARGE) & (abs(first - last) < _LITTLE * abs(last)), axis=1)
    if not suspect.any():
        return
    # The user would see these evaluations, which no budget counts.
    if not any("callback" in each.primitive.name for each in equations(objective.code.jaxpr)):
        run = int(np.argmax(suspect)) % len(request.runs)
        values, task = np.asarray(sample_values(request, run).fun), request.task
        precision.check_values(values, task.sign, task.space.size)
