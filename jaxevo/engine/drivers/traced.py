"""`minimize` as one program: inside the user's `jit`, `vmap` or `scan`, or on their mesh."""

import functools

import jax
import numpy as np
from jax import Array, lax

from jaxevo._core.checks import is_traced
from jaxevo._core.jax_internals import under_a_transformation
from jaxevo._core.stated_slopes import with_slope
from jaxevo.engine.drivers.in_turn import loop
from jaxevo.engine.drivers.side_by_side import loop as side_by_side
from jaxevo.engine.plan import machine
from jaxevo.engine.plan.request import Request
from jaxevo.engine.run.host.failures import with_warning
from jaxevo.engine.run.state import Start
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import Result
from jaxevo.fast.cache import bounded_jit
from jaxevo.fast.fusion import opaque
from jaxevo.fast.kernel import on_trial
from jaxevo.fast.layouts import by_layout
from jaxevo.fast.meshes import on_mesh, unsplit
from jaxevo.fast.programs import closed
from jaxevo.fast.shards import on_each_shard
from jaxevo.fast.threads import item_by_item
from jaxevo.types import Args, PyTree

# The jitted functions that hold the user's code: the last, if the algorithm is partly theirs.
_FUNCTIONS, _STEPS = ("fun", "constraints", "equalities"), ("first", "init", "ask", "tell")


def whole_search(task: Task, starts: Start, run_args: Args) -> Result:
    # Bounds and rates that are constants here would be folded in, and round differently.
    inputs = task, starts, run_args

    def alone(*inputs: PyTree) -> Result:
        with on_trial(*_FUNCTIONS, *(() if task.version is None else _STEPS)):
            return loop.solve(*opaque(inputs))

    one_run = functools.partial(item_by_item, alone, cores=machine.cores)
    result = by_layout(
        in_turn=lambda: jax.vmap(one_run, (None, 0, 0))(*inputs),
        side_by_side=lambda: side_by_side.solve(*opaque(inputs)),
    )
    return with_warning(task, result)


_search = on_each_shard(unsplit(bounded_jit(whole_search)))


def _without_derivative(leaf: Array) -> Array:
    return with_slope(leaf, leaf, _refuse)


def _refuse(tangent: Array, value: Array, x: Array) -> Array:
    raise TypeError(
        "minimize and maximize have no gradient; use je.argmin, which takes the same "
        "arguments. To treat the result as a constant, stop the gradient of their inputs."
    )


def solve_traced(request: Request, *, as_a_constant: bool) -> Result:
    """All runs in one program. Its derivative is an error, unless it counts as a constant."""
    request.give_notice()
    starts = request.starts(np.arange(len(request.runs)))
    with on_mesh(request.mesh):
        task, run_args = request.replicated()
        if not under_a_transformation():
            return _search(task, starts, run_args)
        # In the trace, whatever an operator closes over has become an input too.
        search, inputs, _ = closed(_search, task, starts, run_args)
        fixed = lax.stop_gradient if as_a_constant else _without_derivative
        return search([fixed(each) if is_traced(each) else each for each in inputs])
