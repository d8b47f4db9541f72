"""`minimize` inside the user's own `jit`, `vmap` or `scan`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jaxevo.engine import loop, side_by_side
from jaxevo.engine.result import Result
from jaxevo.engine.task import Task
from jaxevo.fast.fusion import opaque
from jaxevo.fast.layouts import by_layout
from jaxevo.fast.programs import closed


def under_a_transformation() -> bool:
    """Whether a JAX transformation is tracing the caller, even with no traced argument."""
    with jax.core.eval_context():
        plain = get_opaque_trace_state()
    return get_opaque_trace_state() != plain


def _one_at_a_time(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, for which `vmap` is a loop. Each item gets the bits of a lone call."""
    call, flat, _ = closed(function, *args)
    return jax.custom_batching.sequential_vmap(call)(flat)


def _without_gradient(function: Callable[..., Any], constant: bool, *args: Any) -> Any:
    """`function(*args)`, whose derivative is an error unless it is to count as a `constant`."""
    call, flat, _ = closed(function, *args)
    if constant:
        return call(lax.stop_gradient(flat))
    guarded = jax.custom_jvp(call)

    @guarded.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(
            "minimize and maximize have no gradient; use je.argmin, which takes the same "
            "arguments. To treat the result as a constant, stop the gradient of their inputs."
        )

    return guarded(flat)


@functools.partial(jax.jit, static_argnames="constant")
def solve_traced(task: Task, numbers: Any, run_args: loop.RunArgs, constant: bool) -> Result:
    """All runs in one program."""

    @loop.in_kernels
    def one_after_another(wrap: loop.Wrap, task: Task, *per_run: Any) -> Result:
        return lax.map(lambda each: loop.solve(wrap, task, *each), per_run)

    def solve(*inputs: Any) -> Result:
        # Bounds and rates that are constants here would be folded in, and round differently.
        return by_layout(
            in_turn=lambda: _one_at_a_time(
                lambda inputs: one_after_another(*opaque(inputs)), inputs
            ),
            side_by_side=lambda: side_by_side.solve(*opaque(inputs)),
        )

    return _without_gradient(solve, constant, task, numbers, run_args)
