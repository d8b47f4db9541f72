"""Host functions in a search that is itself under a JAX transformation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core import precision
from jaxevo.engine.run.host.calls import Calls
from jaxevo.engine.run.host.failures import compiled_failures
from jaxevo.engine.run.host.marks import refuse_gradients
from jaxevo.engine.run.host.objective import HostObjective
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values, check_shape, narrowed, with_excess_for
from jaxevo.engine.storage.trees import placed, rows_of
from jaxevo.types import Args, PyTree


def traced_values(
    task: Task, run_args: Args, genomes: Array, keys: Array | None, mask: Array | None
) -> Values:
    """Call back to the host from a search that is itself under `jit` or `vmap`."""
    refuse_gradients(task.algorithm)
    if task.algorithm.several_objectives:
        raise TypeError(
            "Under jit or vmap, the number of a host function's objectives cannot be known; "
            "call minimize outside them, with runs= for many runs."
        )
    is_first, mask = mask is None, jnp.ones(len(genomes), bool) if mask is None else mask
    algorithm = jax.tree.map(lambda _: 0, task.algorithm)  # the callback must hold no tracer
    dtype, sign, variables = task.space.dtype, task.sign, task.space.size
    slots: PyTree = jax.ShapeDtypeStruct(mask.shape, dtype)
    shapes = Values(slots, slots if len(task.functions) > 1 else None)
    failures = compiled_failures(task)

    def callback(*operands: PyTree) -> Values:
        functions, tolerance, points, keys, data, mask = jax.tree.map(np.asarray, operands)
        if not mask.any():
            return jax.tree.map(lambda _: np.zeros(mask.shape, dtype), shapes)
        fun, constraints, equalities = (each and each.unwrap() for each in functions)
        problem = HostObjective(fun, constraints, equalities, float(tolerance), *data)
        rows, check = np.zeros(mask.sum(), int), functools.partial(check_shape, algorithm)
        calls = Calls(problem, rows_of(points, mask), rows, rows_of(keys, mask), check, failures())
        try:
            with failures().warning_on_error():
                calls.work()
        finally:
            calls.cancel()
        values = calls.ledger.values(np.arange(len(rows)), float(tolerance), dtype)
        if values.violation is not None and shapes.violation is None:
            raise TypeError(
                "Under jit or vmap, it cannot be known that a host function will return a "
                "je.Constrained; call minimize outside them, with runs= for many runs."
            )
        values = values._replace(excess=None)
        if is_first and dtype == np.float32:
            precision.check_values(np.asarray(values.fun), sign, variables)
        return placed(narrowed(values, dtype, sign), mask.shape, mask)

    points = jax.vmap(task.space.decode)(genomes)
    functions = task.objective, task.constraints, task.equalities
    data = task.args, jax.tree.map(lambda leaf: leaf[None], run_args)
    operands = functions, task.equality_tolerance, points, keys, data, mask
    # How many constraints there are cannot be known here, so their violation stands for them.
    values = jax.pure_callback(callback, shapes, *operands, vmap_method="sequential")
    return with_excess_for(task, values)
