"""One run of a JAX objective, as a compiled loop that can pause.

`wrap` is applied to the parts that do not hold the objective; see `in_kernels`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxevo.engine import run as life
from jaxevo.engine.evaluate import evaluate, values_of
from jaxevo.engine.result import Result
from jaxevo.engine.task import Task
from jaxevo.fast.kernel import kernel

RunArgs = tuple[Any, ...]
Wrap = Callable[[Callable[..., Any]], Callable[..., Any]]


def as_is(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def in_kernels(program: Callable[..., Any]) -> Callable[..., Any]:
    """`program(wrap, ...)` as one kernel or, if the objective rules that out, around several."""
    return kernel(functools.partial(program, as_is), functools.partial(program, kernel))


def start(wrap: Wrap, task: Task, number: Array, run_args: RunArgs) -> life.Record:
    """Run `number` after its first population."""
    search = task.without_objective()
    genomes = wrap(life.first_genomes)(search, number)
    values = values_of(task, run_args, genomes, jnp.ones(len(genomes), bool))
    return wrap(life.begin)(search, number, genomes, values)


def advance(
    wrap: Wrap, task: Task, record: life.Record, run_args: RunArgs, pause: Array
) -> tuple[life.Record, Result]:
    """Go on until the run ends or has spent `pause` evaluations. Pausing changes nothing."""
    search, genes = task.without_objective(), task.space.genes

    def goes_on(until: Array, run: life.Run) -> Array:
        return life.is_running(task, run) & (run.evals < until)

    def step(run: life.Run) -> life.Run:
        proposal, run = wrap(life.propose)(search, genes, run)
        answer = evaluate(task, run_args, proposal.genomes, proposal.mask, run.state)
        return wrap(life.absorb)(search, genes, run, proposal, answer)

    def to_next_mark(carry: tuple[life.Record, Array]) -> tuple[life.Record, Array]:
        record, _ = carry
        until = jnp.minimum(life.next_mark(task, record.written), pause)
        run = lax.while_loop(functools.partial(goes_on, until), step, record.run)
        return wrap(life.write_history)(search, record._replace(run=run)), jnp.array(False)

    def unfinished(carry: tuple[life.Record, Array]) -> Array:
        # Not a flag that the body works out: XLA would copy the whole body, dozens of times
        # while it compiles, to see whether the flag is a counter.
        record, is_first = carry
        return is_first | goes_on(pause, record.run)

    record, _ = lax.while_loop(unfinished, to_next_mark, (record, jnp.array(True)))
    return record, life.report(task, record)


def solve(wrap: Wrap, task: Task, number: Array, run_args: RunArgs) -> Result:
    """A whole run."""
    return advance(wrap, task, start(wrap, task, number, run_args), run_args, task.max_evals)[1]
