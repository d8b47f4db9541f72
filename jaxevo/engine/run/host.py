"""Objectives that run as ordinary Python."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core.futures import results_of
from jaxevo.algorithms import Algorithm
from jaxevo.engine.run.host_values import narrowed, read_values
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values, check_shape
from jaxevo.engine.storage.result import rows_of
from jaxevo.types import Args, Objective, PyTree


@dataclasses.dataclass(frozen=True)
class Host:
    """A function marked by `host`. Calling it calls the function."""

    fun: Objective
    executor: Executor | None

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fun(*args)


def host(fun: Objective, *, executor: Executor | None = None) -> Host:
    """Mark an objective, or constraints, that JAX cannot trace.

    `fun` gets one point at a time as NumPy arrays, and only points that count. An exception
    that it raises ends the search and reaches the caller as itself. Calls come one by one from
    the calling thread, or side by side through a `concurrent.futures` `executor`.

    >>> import math, jaxevo as je
    >>> result = je.minimize(host(math.cosh), je.Box(-1.0, 2.0), key=0, max_evals=2000)
    >>> round(float(result.fun), 3)
    1.0
    """
    if not callable(fun):
        raise TypeError(f"fun={fun!r} must be a function of one point.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor={executor!r} must be a concurrent.futures executor, "
            "such as ThreadPoolExecutor(4)."
        )
    return Host(fun.fun if isinstance(fun, Host) else fun, executor)


def refuse_gradients(algorithm: Algorithm) -> None:
    if algorithm.uses_gradient:
        raise TypeError(
            f"This {algorithm.name} needs gradients, which values from outside JAX do not have; "
            "pass local_search=je.ops.SolisWets(), or a JAX objective to minimize."
        )


def _call_both(fun: Objective, constraints: Objective | None, x: PyTree, args: Args) -> Args:
    """At module level so that a process pool can pickle it. Each gets a point of its own."""
    excess = None if constraints is None else constraints(jax.tree.map(np.copy, x), *args)
    return fun(x, *args), excess


def _bare(function: PyTree) -> PyTree:
    return function.fun if isinstance(function, Host) else function


class HostObjective(NamedTuple):
    """The user's functions and data, exactly as they were given."""

    fun: Objective
    constraints: Objective | None
    args: Args
    run_args: Args = ()

    def values(self, points: PyTree, rows: Sequence[int], dtype: np.dtype) -> Values:
        """The values of `points`, each of which belongs to one of the `rows` of `run_args`."""
        pair = self.fun, self.constraints
        executor = next((f.executor for f in pair if isinstance(f, Host) and f.executor), None)
        fun, constraints = (_bare(f) for f in pair)
        args = {row: self.args + rows_of(self.run_args, row) for row in set(rows)}
        leaves, tree = jax.tree.flatten(points)
        each = zip(*(np.array(leaf) for leaf in leaves), strict=True)
        calls = [
            (fun, constraints, jax.tree.unflatten(tree, point), args[row])
            for point, row in zip(each, rows, strict=True)
        ]
        if executor is None:
            answers = [_call_both(*call) for call in calls]
        else:
            futures = [executor.submit(_call_both, *call) for call in calls]
            try:
                answers = results_of(futures)
            finally:
                for future in futures:
                    future.cancel()
        values, excess = zip(*answers, strict=True)
        return read_values("fun", values, None if constraints is None else excess, points, dtype)


def spread_out(values: Values, mask: np.ndarray) -> Values:
    """`values`, which answer the slots in `mask`, with zeros in the other slots."""

    def fill(part: np.ndarray) -> np.ndarray:
        whole = np.zeros(mask.shape + part.shape[1:], part.dtype)
        whole[mask] = part
        return whole

    return jax.tree.map(fill, values)


def traced_values(task: Task, run_args: Args, genomes: Array, mask: Array | None) -> Values:
    """Call back to the host from a search that is itself under `jit` or `vmap`."""
    refuse_gradients(task.algorithm)
    if task.algorithm.several_objectives:
        raise TypeError(
            "Under jit or vmap, the number of a host function's objectives cannot be known; "
            "call minimize outside them, with runs= for many runs."
        )
    is_first, mask = mask is None, jnp.ones(len(genomes), bool) if mask is None else mask
    algorithm = jax.tree.map(lambda _: 0, task.algorithm)  # the callback must hold no tracer
    dtype, sign = task.space.dtype, task.sign
    slots: PyTree = jax.ShapeDtypeStruct(mask.shape, dtype)
    shapes = Values(slots, None if task.constraints is None else slots)

    def callback(*operands: PyTree) -> Values:
        fun, constraints, points, args, mask = jax.tree.map(np.asarray, operands)
        if not mask.any():
            return jax.tree.map(lambda _: np.zeros(mask.shape, dtype), shapes)
        wanted = rows_of(points, mask)
        problem = HostObjective(fun.unwrap(), constraints and constraints.unwrap(), args)
        values = problem.values(wanted, [0] * mask.sum(), dtype)
        values = values._replace(fun=check_shape(algorithm, values.fun))
        return spread_out(narrowed(values, dtype, sign, first=int(is_first)), mask)

    points = jax.vmap(task.space.decode)(genomes)
    operands = task.objective, task.constraints, points, task.args + run_args, mask
    return jax.pure_callback(callback, shapes, *operands, vmap_method="sequential")
