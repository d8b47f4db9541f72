"""The user's functions at a few points, outside any search."""

import dataclasses
from collections.abc import Collection

import jax
import numpy as np

from jaxevo._core import precision
from jaxevo.engine.plan.request import Request
from jaxevo.engine.run.compiling import interruptible_jit
from jaxevo.engine.run.host.calls import Calls
from jaxevo.engine.run.intake import FUN
from jaxevo.engine.run.point import values_at
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.traced_function import TracedFunction
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.result import Result
from jaxevo.engine.storage.trees import rows_of
from jaxevo.spaces import Space
from jaxevo.types import Args, PyTree

SAMPLES = 8
_LARGE = 1024  # a value from which an offset is suspected
_LITTLE = 1e-3  # of the value: a gain that is suspected to be of rounding's size


@interruptible_jit
def sample_points(space: Space) -> PyTree:
    """Checkpoints hold the values at these, so they may not change."""
    return jax.vmap(space.decode)(space.genes.sample(0, SAMPLES))


@interruptible_jit
def _traced_values(task: Task, run_args: Args, points: PyTree) -> Values:
    return jax.vmap(lambda x: values_at(task, run_args, x))(points)


def _nothing(*_: PyTree) -> float:
    return 0.0


def probed(request: Request, points: PyTree, run: int, names: Collection[str]) -> Values:
    """At some `points`, with the data of that `run`. On the host, only those `names` are called."""
    points, task = jax.device_get(points), request.task
    if (host := request.host) is None:
        task = dataclasses.replace(task.without_algorithm(), version=None)
        return jax.device_get(_traced_values(task, rows_of(request.run_args, run), points))
    left_out: dict[str, PyTree] = {FUN: _nothing, "constraints": None, "equalities": None}
    left_out = {name: each for name, each in left_out.items() if name not in names}
    host = dataclasses.replace(host, **left_out, has_aux=host.has_aux and FUN in names)
    rows = np.arange(len(jax.tree.leaves(points)[0]))
    calls = Calls(host, points, np.full_like(rows, run), None, lambda fun: None)
    calls.work()
    return calls.ledger.values(rows, host.equality_tolerance, task.space.dtype)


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
    if not objective.code.has_callback:
        run, task = int(np.argmax(suspect)) % len(request.runs), request.task
        values = np.asarray(probed(request, sample_points(task.space), run, [FUN]).fun)
        precision.check_values(values, task.sign, task.space.size)
