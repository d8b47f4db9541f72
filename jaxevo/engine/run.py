"""The life of one run, as pure functions: begin, propose, absorb, record, report."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo.algorithms import Batch
from jaxevo.engine.result import History, Result, Status
from jaxevo.engine.task import Task
from jaxevo.engine.values import Answer, Values, cost_of
from jaxevo.fast.control import choose, replace_if
from jaxevo.fast.fusion import compute_once, opaque
from jaxevo.fast.indexing import put_row, take
from jaxevo.fast.layouts import by_layout
from jaxevo.fast.ranking import index_of_min, search_sorted
from jaxevo.fast.running import first_of
from jaxevo.spaces import Bits

PATIENCE = 10_000  # steps in a row that ask for nothing before a run counts as stalled


class Best(NamedTuple):
    genome: Array
    cost: Array
    values: Values


class Run(NamedTuple):
    """Everything that changes from step to step."""

    key: Array  # the two words of fold_in(key, run)
    step: Array
    state: Any  # the algorithm's
    best: Best
    evals: Array
    padding: Array
    idle: Array


class Record(NamedTuple):
    """A run and what is written about it now and then."""

    number: Array
    run: Run
    history: History
    written: Array  # history points so far


class Proposal(NamedTuple):
    """What a step asks for."""

    genomes: Array
    mask: Array  # the rows to evaluate
    wanted: Array  # how many those are


def _keys(run_key: Any, step: Any) -> Array:
    """The keys to propose and to absorb with. Step 0 is the first population."""
    return random.fold_in(run_key, 2 * jnp.uint32(step) + lax.iota(np.uint32, 2))


def _to_evaluate(genes: Any, genomes: Array) -> Array:
    """Reals move inside the space. Any bit string is inside: `_batch` clears its spare bits."""
    if isinstance(genes, Bits):
        return compute_once(genomes)
    # Floats that XLA computed twice could round in two ways, and a value then not be its point's.
    return opaque(genes.repair(genomes))


@jax.jit
def first_genomes(task: Task, number: Array) -> Array:
    """The first population: `x0`, then random genomes."""
    genes = task.space.genes
    genomes = task.algorithm.first_population(_keys(random.fold_in(task.key, number), 0)[0], genes)
    if task.x0 is not None:
        genomes = jnp.concatenate([task.x0, genomes[len(task.x0) :]])
    return _to_evaluate(genes, genomes)


def _best_row(genomes: Array, cost: Array, values: Values) -> Best:
    return take(Best(genomes, cost, values), index_of_min(cost))


def _batch(
    task: Task, genomes: Array, mask: Array, values: Values, evals: Any
) -> tuple[Batch, Best]:
    """The batch that brought the count to `evals`, and its best point in each objective."""
    cost = compute_once(cost_of(values, mask, task.maximize))
    best_row = jax.vmap(_best_row, (None, 1, Values(1, None))) if cost.ndim == 2 else _best_row
    genes = task.space.genes
    x = genes.repair(genomes) if isinstance(genes, Bits) else genomes
    batch = Batch(x, cost, mask, task.max_evals - evals, values)
    return batch, best_row(genomes, cost, values)


@jax.jit
def begin(task: Task, number: Array, genomes: Array, values: Values) -> Record:
    """A run whose first population has been evaluated."""
    key, zero = random.key_words(random.fold_in(task.key, number)), jnp.int32(0)
    batch, best = _batch(task, genomes, jnp.ones(len(genomes), bool), values, len(genomes))
    state = task.algorithm.init(_keys(key, 0)[1], task.space.genes, batch)
    run = Run(key, jnp.uint32(1), state, best, jnp.int32(len(genomes)), zero, zero)
    empty = jax.tree.map(
        lambda leaf: jnp.zeros((len(task.marks), *leaf.shape), leaf.dtype),
        jax.eval_shape(snapshot, task, run),
    )
    return Record(number, run, empty, zero)


def _on_target(task: Task, run: Run) -> Array:
    return jnp.array(False) if task.algorithm.several_objectives else run.best.cost <= task.target


def is_running(task: Task, run: Run) -> Array:
    return (run.evals < task.max_evals) & ~_on_target(task, run) & (run.idle < PATIENCE)


@jax.jit
def propose(task: Task, genes: Any, run: Run) -> tuple[Proposal, Run]:
    """The next genomes, all inside the space, with as many wanted as the run can afford."""
    genomes, mask, state = task.algorithm.ask(_keys(run.key, run.step)[0], genes, run.state)
    left = jnp.where(is_running(task, run), task.max_evals - run.evals, 0)
    wanted = jnp.minimum(jnp.sum(mask, dtype=np.int32), left)
    proposal = Proposal(_to_evaluate(genes, genomes), first_of(mask, left), wanted)
    return proposal, run._replace(state=state)


@jax.jit
def absorb(task: Task, genes: Any, run: Run, proposal: Proposal, answer: Answer) -> Run:
    """The run after a proposal was answered."""
    (genomes, mask, used), (values, computed, gradient) = proposal, answer
    batch, best = _batch(task, genomes, mask, values, run.evals + used)
    state = task.algorithm.tell(
        _keys(run.key, run.step)[1], genes, run.state, batch._replace(gradient=gradient)
    )
    improved = best.cost < run.best.cost
    keep = choose if improved.ndim else replace_if
    return Run(
        key=run.key,
        step=run.step + 1,
        state=state,
        best=keep(improved, best, run.best),
        evals=run.evals + used,
        padding=run.padding + jnp.minimum(computed - used, 2**31 - 1 - run.padding),
        idle=jnp.where(used > 0, 0, run.idle + 1),
    )


def snapshot(task: Task, run: Run) -> History:
    diagnostics = jax.tree.map(jnp.asarray, task.algorithm.diagnostics(task.space.genes, run.state))
    return History(run.evals, run.best.values.fun, diagnostics)


def next_mark(task: Task, written: Array) -> Array:
    """The count at which history point `written` is due."""
    return take(jnp.append(task.marks, np.int32(2**31 - 1)), written)


def _reached(task: Task, run: Run) -> Array:
    """The count up to which history points are due: for a run that has ended, all the rest."""
    return jnp.where(is_running(task, run), run.evals, task.max_evals)


@jax.jit
def write_history(task: Task, record: Record) -> Record:
    """Write the points that are due."""
    if len(task.marks) == 0:
        return record
    now, reached = snapshot(task, record.run), _reached(task, record.run)

    def one_by_one() -> Record:
        history, written = lax.while_loop(
            lambda carry: next_mark(task, carry[1]) <= reached,
            lambda carry: (put_row(carry[0], carry[1], now), carry[1] + 1),
            (record.history, record.written),
        )
        return record._replace(history=history, written=written)

    def at_once() -> Record:
        return write_trail(task, record, jax.tree.map(lambda leaf: leaf[None], now), jnp.int32(0))

    return by_layout(in_turn=one_by_one, side_by_side=at_once)


def write_trail(task: Task, record: Record, trail: History, last: Array) -> Record:
    """Write the points that fell due in some steps, from the snapshots after steps 0 to `last`."""
    due = task.marks <= _reached(task, record.run)
    steps = jnp.minimum(search_sorted(trail.evals, task.marks), last)
    new = due & (lax.iota(np.int32, len(due)) >= record.written)
    history = choose(new, take(trail, steps), record.history)
    return record._replace(history=history, written=jnp.sum(due, dtype=np.int32))


def report(task: Task, record: Record) -> Result:
    """The run as the user sees it."""
    run, best = record.run, record.run.best
    if task.algorithm.several_objectives:
        genomes, values = task.algorithm.members(run.state)
        x, zeros = jax.vmap(task.space.decode)(genomes), jnp.zeros_like(values.fun[:, 0])
    else:
        x, values, zeros = task.space.decode(best.genome), best.values, jnp.zeros_like(best.cost)
    violation = zeros if values.violation is None else values.violation
    outcomes = {
        Status.RUNNING: is_running(task, run),
        Status.NO_FINITE_VALUE: jnp.all(best.cost == jnp.inf),
        Status.INFEASIBLE: jnp.all(violation > 0),
        Status.TARGET_REACHED: _on_target(task, run),
        Status.BUDGET_SPENT: run.evals >= task.max_evals,
    }
    status = jnp.int32(Status.STALLED)
    for code, applies in reversed(outcomes.items()):
        status = jnp.where(applies, np.int32(code), status)
    return Result(
        x=x,
        fun=values.fun,
        violation=violation,
        evals=run.evals,
        padding=run.padding,
        status=status,
        run=record.number,
        history=record.history,
        algorithm=task.algorithm.name,
        maximized=task.maximize,
        objectives=best.cost.size,
    )
