"""One run of a JAX objective, as a compiled loop that can pause.

`wrap` is applied to the parts that do not hold the objective; see `in_kernels`.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxevo.engine.run import evaluation, history, steps
from jaxevo.engine.run.evaluation import Wrap, as_is
from jaxevo.engine.run.state import Record, Run, Start, is_running
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import Result
from jaxevo.fast.kernel import kernel
from jaxevo.fast.packing import Packed
from jaxevo.types import Args, PyTree


def in_kernels(program: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`program(wrap, ...)` as one kernel or, if the objective rules that out, around several."""
    return kernel(functools.partial(program, as_is), functools.partial(program, kernel))


def start(wrap: Wrap, task: Task, own: Start, run_args: Args) -> Packed[Record]:
    return Packed.for_a_slot(evaluation.start(task, own, run_args, wrap))


def advance(
    wrap: Wrap, task: Task, packed: Packed[Record], run_args: Args, pause: Array
) -> tuple[Packed[Record], Packed[Result]]:
    """Go on until the run ends or has spent `pause` evaluations. Pausing changes nothing."""
    search, genes = task.without_objective(), task.space.genes
    one_step = functools.partial(evaluation.step, task, genes, run_args=run_args, wrap=wrap)

    def goes_on(until: Array, run: Run) -> Array:
        return is_running(task, run) & (run.evals < until)

    def to_next_mark(carry: tuple[Record, Array]) -> tuple[Record, Array]:
        record, _ = carry
        until = jnp.minimum(history.next_mark(task, record.written), pause)
        run = lax.while_loop(functools.partial(goes_on, until), one_step, record.run)
        return wrap(history.write)(search, record._replace(run=run)), jnp.array(False)

    def unfinished(carry: tuple[Record, Array]) -> Array:
        # Not a flag that the body works out: XLA would copy the whole body, dozens of times
        # while it compiles, to see whether the flag is a counter.
        record, is_first = carry
        return is_first | goes_on(pause, record.run)

    record, _ = lax.while_loop(unfinished, to_next_mark, (packed.opened(), jnp.array(True)))
    return Packed.for_a_slot(record), Packed.for_a_slot(steps.result(task, record))


def solve(task: Task, own: Start, run_args: Args) -> Result:
    """A whole run, in the same two kernels as in a tile.

    Which products LLVM fuses with a sum depends on a kernel's arguments, so a single kernel for
    the whole run would round differently.
    """
    record = in_kernels(start)(task, own, run_args)
    return in_kernels(advance)(task, record, run_args, task.max_evals)[1].opened()
