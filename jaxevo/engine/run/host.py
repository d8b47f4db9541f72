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
from jaxevo.engine.run.host_values import Told, narrowed, read_values
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values, check_shape, with_excess_for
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
        has_choice = hasattr(algorithm, "gradient")
        other = "gradient='auto'" if has_choice else "local_search=je.ops.SolisWets()"
        raise TypeError(
            f"This {algorithm.name} needs gradients, which values from outside JAX do not have; "
            f"pass {other}, or a JAX objective to minimize."
        )


def _call_all(functions: Sequence[Objective | None], x: PyTree, args: Args) -> Args:
    """At module level so that a process pool can pickle it. Each gets a point of its own."""
    fun, *limits = functions
    found = [None if each is None else each(jax.tree.map(np.copy, x), *args) for each in limits]
    return fun(x, *args), *found  # type: ignore[misc]


def _bare(function: PyTree) -> PyTree:
    return function.fun if isinstance(function, Host) else function


class HostObjective(NamedTuple):
    """The user's functions and data, exactly as they were given."""

    fun: Objective
    constraints: Objective | None
    equalities: Objective | None
    equality_tolerance: float
    args: Args
    run_args: Args = ()

    def values(self, points: PyTree, rows: Sequence[int], dtype: np.dtype) -> Values:
        """The values of `points`, each of which belongs to one of the `rows` of `run_args`."""
        given = self.fun, self.constraints, self.equalities
        executor = next((f.executor for f in given if isinstance(f, Host) and f.executor), None)
        functions = [_bare(f) for f in given]
        args = {row: self.args + rows_of(self.run_args, row) for row in set(rows)}
        leaves, tree = jax.tree.flatten(points)
        each = zip(*(np.array(leaf) for leaf in leaves), strict=True)
        calls = [
            (functions, jax.tree.unflatten(tree, point), args[row])
            for point, row in zip(each, rows, strict=True)
        ]
        if executor is None:
            answers = [_call_all(*call) for call in calls]
        else:
            futures = [executor.submit(_call_all, *call) for call in calls]
            try:
                answers = results_of(futures)
            finally:
                for future in futures:
                    future.cancel()
        columns = zip(given, zip(*answers, strict=True), strict=True)
        told = Told(*(None if function is None else column for function, column in columns))
        return read_values("fun", told, self.equality_tolerance, points, dtype)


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
    shapes = Values(slots, slots if len(task.functions) > 1 else None)

    def callback(*operands: PyTree) -> Values:
        functions, tolerance, points, args, mask = jax.tree.map(np.asarray, operands)
        if not mask.any():
            return jax.tree.map(lambda _: np.zeros(mask.shape, dtype), shapes)
        wanted = rows_of(points, mask)
        problem = HostObjective(*(f and f.unwrap() for f in functions), float(tolerance), args)  # type: ignore[call-arg]
        values = problem.values(wanted, [0] * mask.sum(), dtype)
        values = values._replace(fun=check_shape(algorithm, values.fun), excess=None)
        return spread_out(narrowed(values, dtype, sign, first=int(is_first)), mask)

    points = jax.vmap(task.space.decode)(genomes)
    functions = task.objective, task.constraints, task.equalities
    operands = functions, task.equality_tolerance, points, task.args + run_args, mask
    # How many constraints there are cannot be known here, so their violation stands for them.
    values = jax.pure_callback(callback, shapes, *operands, vmap_method="sequential")
    return with_excess_for(task.algorithm, task.space.size, values)
