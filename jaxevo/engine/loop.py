"""One run of a JAX objective, as a compiled loop that can pause."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxevo._xla import kernel
from jaxevo.engine import run as life
from jaxevo.engine.evaluate import evaluate, values_of
from jaxevo.engine.result import Result
from jaxevo.engine.task import Task

RunArgs = tuple[Any, ...]


def start(task: Task, number: Array, run_args: RunArgs) -> life.Record:
    """Run `number` after its first population."""
    genomes = life.first_genomes(task, number)
    values = values_of(task, run_args, genomes, jnp.ones(len(genomes), bool))
    return life.begin(task, number, genomes, values)


def _steps(
    task: Task,
    genes: Any,
    run: life.Run,
    run_args: RunArgs,
    until: Array,
    wrap: Callable[..., Any] = lambda function: function,
) -> life.Run:
    """Step until the run ends or has spent `until` evaluations."""

    def step(run: life.Run) -> life.Run:
        genomes, mask, run = wrap(life.propose)(task, genes, run)
        values, computed = evaluate(task, run_args, genomes, mask)
        return wrap(life.absorb)(task, genes, run, genomes, mask, values, computed)

    return lax.while_loop(lambda run: life.is_running(task, run) & (run.evals < until), step, run)


def advance(
    task: Task, record: life.Record, run_args: RunArgs, pause: Array, *, batched: bool
) -> tuple[life.Record, Result]:
    """Go on until the run ends or has spent `pause` evaluations. Pausing changes nothing.

    Unless the run is one of a `batched` many, the whole inner loop is one kernel; where the
    objective rules that out, the algorithm's two halves still are.
    """
    steps = _steps if batched else kernel(_steps, functools.partial(_steps, wrap=kernel))
    genes = task.space.genes

    def to_next_mark(carry: tuple[life.Record, Array]) -> tuple[life.Record, Array]:
        record, _ = carry
        until = jnp.minimum(life.next_mark(task, record.written), pause)
        run = steps(task, genes, record.run, run_args, until)
        go_on = life.is_running(task, run) & (run.evals < pause)
        return life.write_history(task, record._replace(run=run)), go_on

    record, _ = lax.while_loop(lambda carry: carry[1], to_next_mark, (record, jnp.array(True)))
    return record, life.report(task, record)


def solve(task: Task, number: Array, run_args: RunArgs, *, batched: bool) -> Result:
    """A whole run."""
    record = start(task, number, run_args)
    return advance(task, record, run_args, task.max_evals, batched=batched)[1]
