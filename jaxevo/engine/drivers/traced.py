"""`minimize` inside the user's own `jit`, `vmap` or `scan`."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from jaxevo.engine.drivers.in_turn import loop
from jaxevo.engine.drivers.side_by_side import loop as side_by_side
from jaxevo.engine.plan.request import Request
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import Result
from jaxevo.fast.fusion import opaque
from jaxevo.fast.layouts import by_layout
from jaxevo.fast.programs import closed
from jaxevo.types import Args, PyTree


def _one_at_a_time(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, for which `vmap` is a loop. Each item gets the bits of a lone call."""
    call, flat, _ = closed(function, *args)
    return jax.custom_batching.sequential_vmap(call)(flat)


def _without_gradient(function: Callable[..., PyTree], constant: bool, *args: PyTree) -> PyTree:
    """`function(*args)`, whose derivative is an error unless it is to count as a `constant`."""
    call, flat, _ = closed(function, *args)
    if constant:
        return call(lax.stop_gradient(flat))
    guarded = jax.custom_jvp(call)

    @guarded.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> PyTree:
        raise TypeError(
            "minimize and maximize have no gradient; use je.argmin, which takes the same "
            "arguments. To treat the result as a constant, stop the gradient of their inputs."
        )

    return guarded(flat)


@functools.partial(jax.jit, static_argnames="constant")
def whole_search(task: Task, numbers: Array, run_args: Args, constant: bool) -> Result:
    @loop.in_kernels
    def one_after_another(wrap: loop.Wrap, task: Task, *per_run: PyTree) -> Result:
        return lax.map(lambda each: loop.solve(wrap, task, *each), per_run)

    def solve(*inputs: PyTree) -> Result:
        # Bounds and rates that are constants here would be folded in, and round differently.
        return by_layout(
            in_turn=lambda: _one_at_a_time(
                lambda inputs: one_after_another(*opaque(inputs)), inputs
            ),
            side_by_side=lambda: side_by_side.solve(*opaque(inputs)),
        )

    return _without_gradient(solve, constant, task, numbers, run_args)


def solve_traced(request: Request, *, as_a_constant: bool) -> Result:
    """All runs in one program. Its derivative is an error, unless it counts as a constant."""
    runs = request.runs
    numbers = np.arange(runs.start, runs.stop, runs.step).astype(np.int32)
    return whole_search(request.task, numbers, request.run_args, as_a_constant)
