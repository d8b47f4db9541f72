"""What the user's JAX functions give at one point, and what that costs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core.context import full_precision
from jaxevo._core.function import Function
from jaxevo._core.jax_internals import Jaxpr, bare
from jaxevo.algorithms.fit_values import Normal
from jaxevo.engine.run import residuals
from jaxevo.engine.run.noise import as_key
from jaxevo.engine.run.outputs import joined
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import (
    Answer,
    Values,
    check_shape,
    values_with,
    with_aux,
    with_excess_for,
)
from jaxevo.fast.control import map_rows
from jaxevo.fast.prices import Work, in_a_batch, operation_count, peak_bytes
from jaxevo.fast.programs import equations, has_reverse_rule
from jaxevo.types import Args, PyTree

_COSTLY = 2**17  # operations in one evaluation
_MANY = 256  # runs, among which what they share counts for little


def values_at(task: Task, run_args: Args, x: PyTree, key: Array | None = None) -> Values:
    """A noisy objective that is only being probed has no `key`, and gets a fixed one."""
    args, dtype = task.args + run_args, task.space.dtype
    noise = () if task.noise is None else (as_key(jnp.zeros(2, np.uint32) if key is None else key),)
    functions = task.functions
    own = functions.pop("objective")(x, *noise, *args)
    fun, found = own.fun.astype(dtype), joined([own, *(f(x, *args) for f in functions.values())])
    return with_aux(values_with(fun, found.limits, task.equality_tolerance, dtype), found.aux)


def values(task: Task, run_args: Args, genome: Array, key: Array | None = None) -> Values:
    found = values_at(task, run_args, task.space.decode(genome), key)
    return with_excess_for(task, found)


@full_precision()
def slopes(task: Task, run_args: Args, genome: Array) -> Answer:
    """One point's values, with the gradients of its cost and of any single constraints."""
    if gives_normal_equations(task):
        return _normal_equations(task, run_args, genome)

    def outputs(genome: Array) -> tuple[PyTree, Values]:
        found = values(task, run_args, genome)
        found = found._replace(fun=check_shape(task.algorithm, found.fun[None])[0])
        return (task.sign * found.fun, found.excess), found

    forward: PyTree = jax.vjp(outputs, genome, has_aux=True)
    (cost, excess), pull_back, found = forward
    if excess is None:
        return Answer(found, jnp.int32(1), *pull_back((jnp.ones_like(cost), None)))
    rows = jnp.eye(1 + len(excess), dtype=cost.dtype)
    gradients = map_rows(lambda row: pull_back((row[0], row[1:]))[0], rows)
    return Answer(found, jnp.int32(1), gradients[0], gradients[1:])


def gives_normal_equations(task: Task) -> bool:
    """Whether it is a fit whose descents can use its residuals."""
    return residuals.suit_gauss_newton(task) and not is_constrained(task)


def _normal_equations(task: Task, run_args: Args, genome: Array) -> Answer:
    def outputs(genome: Array) -> tuple[Array, Values]:
        found = values(task, run_args, genome)
        return residuals.of(task, found), found

    mode = jax.jacrev if has_reverse_rule(task.functions["objective"].code.jaxpr) else jax.jacfwd
    jacobian, found = mode(outputs, has_aux=True)(genome)
    normal = Normal.of(jacobian, residuals.of(task, found))
    return Answer(found, jnp.int32(1), 2 * normal.right, normal=normal)


def is_constrained(task: Task) -> bool:
    """For a task whose functions are traced."""
    return any(each.code.outputs.limits for each in task.functions.values())


def is_host(task: Task) -> bool:
    return isinstance(task.objective, Function)


def traced(task: Task, run_args: Args, function: Callable[..., PyTree] = values) -> Jaxpr:
    """One evaluation."""
    return bare(jax.make_jaxpr(function)(task, run_args, task.genome))


def operations(task: Task, run_args: Args) -> int:
    """Roughly how many operations on single numbers one evaluation makes."""
    return _COSTLY if is_host(task) else operation_count(traced(task, run_args))


def is_costly(task: Task, run_args: Args) -> bool:
    """Whether a step's evaluations are likely to take far longer than a host wait.

    A loop of unknown length may have any number of turns, and makes the host wait at each.
    """
    if is_host(task) or operation_count(jaxpr := traced(task, run_args)) >= _COSTLY:
        return True
    return any(each.primitive.name == "while" for each in equations(jaxpr))


def work(task: Task, run_args: Args) -> Work:
    return Work.of(values, task, run_args, task.genome)


def scratch_bytes(
    task: Task, run_args: Args, points: int, function: Callable[..., PyTree] = values
) -> int:
    """A guess at what each of many runs holds, side by side, for so many `points`."""
    if is_host(task):
        return 0
    batch = in_a_batch(function, (task, run_args, task.genome), _MANY, points)
    return peak_bytes(batch) // _MANY
