"""One run as pure functions: `first`, `init`, `ask`, `tell` and `result`."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo.algorithms import Batch, abilities
from jaxevo.algorithms.base import Constraints
from jaxevo.engine.run import audit, exact, history, log, residuals, stall
from jaxevo.engine.run.state import Best, Record, Run, Start, has_converged, is_running, on_target
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Answer, Values, cost_of, with_aux
from jaxevo.engine.storage import trees
from jaxevo.engine.storage.result import Result, Status
from jaxevo.fast import compute_once, index_of_min, take
from jaxevo.fast.fusion import opaque
from jaxevo.fast.running import first_of
from jaxevo.spaces import Bits
from jaxevo.types import Genes, Genomes, PyTree


class Proposal(NamedTuple):
    """What a step asks for."""

    genomes: Genomes
    mask: Array  # the rows to evaluate
    wanted: Array  # how many those are
    keys: Array | None = None  # for a noisy objective


class Rules(Protocol):
    """How a run asks and finds its best point: by `exact.py`, or with noise by `audit.py`."""

    def check(self, task: Task) -> None:
        """Raise unless the algorithm and the budget suit."""

    def first_keys(self, task: Task, number: Array, count: int) -> Array | None: ...

    def for_the_algorithm(self, task: Task, batch: Batch) -> Batch: ...

    def begun(self, task: Task, run: Run, batch: Batch) -> Run: ...

    def ask(
        self, task: Task, key: Array, genes: Genes, run: Run
    ) -> tuple[Genomes, Array, Array | None, Run]: ...

    def tell(
        self, task: Task, key: Array, genes: Genes, run: Run, batch: Batch, best: Best, used: Array
    ) -> Run: ...

    def with_points(
        self, task: Task, run: Run, batch: Batch, best: Best, is_news: Array
    ) -> Run: ...


def rules_of(task: Task) -> Rules:
    if task.noise is None:
        return exact
    return audit


def _keys(run_key: Array, step: Array | int) -> Array:
    """The keys to ask and to tell with. Step 0 is the first population."""
    return random.fold_in(run_key, 2 * jnp.uint32(step) + lax.iota(np.uint32, 2))


def _to_evaluate(genes: Genes, genomes: Genomes) -> Array:
    """Reals move inside the space. Any bit string is inside: `_batch` clears its spare bits."""
    if isinstance(genes, Bits):
        return compute_once(genomes)
    # Floats that XLA computed twice could round in two ways, and a value then not be its point's.
    return opaque(genes.repair(genomes))


@jax.jit
def first(task: Task, start: Start) -> Array:
    """The first population: `x0`, then random genomes."""
    genes, key = task.space.genes, random.fold_in(task.key, start.number)
    genomes = task.algorithm.first_population(_keys(key, 0)[0], genes)
    x0 = task.x0 if start.x0 is None else start.x0
    if abilities.traits(task.algorithm).stays_inside:
        if x0 is not None:  # the batch may be huge, so it is written in place
            genomes = lax.dynamic_update_slice_in_dim(genomes, genes.repair(x0), 0, 0)
        return opaque(genomes)
    if x0 is not None:
        genomes = jnp.concatenate([x0, genomes[len(x0) :]])
    return _to_evaluate(genes, genomes)


def first_keys(task: Task, number: Array, count: int) -> Array | None:
    """For a noisy objective, those of the first population."""
    return rules_of(task).first_keys(task, number, count)


def _best_row(genomes: Genomes, cost: Array, values: Values) -> Best:
    return take(Best(genomes, cost, values), index_of_min(cost))


def _batch(
    task: Task, genomes: Genomes, mask: Array, values: Values, evals: Array | int
) -> tuple[Batch, Best]:
    """The batch that brought the count to `evals`, and its best point in each objective."""
    cost = compute_once(cost_of(values, mask, task.maximize))
    shared: PyTree = dict.fromkeys(values._fields)
    columns = None, 1, values._replace(**shared | {"fun": 1})
    best_row = jax.vmap(_best_row, columns) if cost.ndim == 2 else _best_row
    genes = task.space.genes
    x = genes.repair(genomes) if isinstance(genes, Bits) else genomes
    batch = Batch(x, cost, mask, task.max_evals - evals, values)
    if values.excess is not None:
        batch = batch._replace(constraints=Constraints(task.sign * values.fun, values.excess))
    return batch, best_row(genomes, cost, values)


@jax.jit
def init(task: Task, number: Array, genomes: Genomes, values: Values) -> Record:
    """A run whose first population has been evaluated."""
    key, zero = random.key_words(random.fold_in(task.key, number)), jnp.int32(0)
    batch, best = _batch(task, genomes, jnp.ones(len(genomes), bool), values, len(genomes))
    rules = rules_of(task)
    state = task.algorithm.init(
        _keys(key, 0)[1], task.space.genes, rules.for_the_algorithm(task, batch)
    )
    run = Run(key, jnp.uint32(1), state, best, jnp.int32(len(genomes)), zero, zero)
    run = rules.begun(task, run, batch)._replace(log=log.begun(task, genomes, values))
    if task.stall is not None:
        run = run._replace(gain=stall.standing(task, run))
    return Record(number, run, history.empty(task, run), zero)


def blank_values(task: Task, genomes: Genomes) -> Values:
    shape = len(genomes), *(2,) * task.algorithm.several_objectives
    return Values(jnp.zeros(shape, task.space.dtype), None)


def with_blank_values(task: Task, aux: PyTree = None) -> Record:
    """A run as `init` leaves it, for those who need its form and have no objective."""
    number = jnp.int32(0)
    genomes = first(task, Start(number))
    aux = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(genomes), *leaf.shape)), aux)
    return init(task, number, genomes, with_aux(blank_values(task, genomes), aux))


def of_the_algorithm(task: Task) -> PyTree:
    """What each of the algorithm's methods computes, through none of this module's jits."""
    algorithm, genes, key = task.algorithm, task.space.genes, jnp.asarray(task.key)

    def answered(genomes: Genomes, mask: Array) -> Batch:
        batch = _batch(task, genomes, mask, blank_values(task, genomes), 0)[0]
        return batch._replace(gradient=genomes[0] if algorithm.uses_gradient else None)

    first = _to_evaluate(genes, algorithm.first_population(key, genes))
    state = algorithm.init(key, genes, answered(first, jnp.ones(len(first), bool)))
    genomes, mask, asked = algorithm.ask(key, genes, state)
    state = algorithm.tell(key, genes, asked, answered(_to_evaluate(genes, genomes), mask))
    members = algorithm.members(state) if algorithm.several_objectives else None
    wants = algorithm.wants_gradient(asked) if algorithm.uses_gradient else None
    return state, members, wants, algorithm.diagnostics(genes, state)


@jax.jit
def ask(task: Task, genes: Genes, run: Run) -> tuple[Proposal, Run]:
    """The next genomes, all inside the space, with as many wanted as the run can afford."""
    genomes, mask, keys, asked = rules_of(task).ask(task, _keys(run.key, run.step)[0], genes, run)
    left = jnp.where(is_running(task, run), task.max_evals - run.evals, 0)
    wanted = jnp.minimum(jnp.sum(mask, dtype=np.int32), left)
    genomes = (
        opaque(genomes)
        if abilities.traits(task.algorithm).stays_inside
        else _to_evaluate(genes, genomes)
    )
    return Proposal(genomes, first_of(mask, left), wanted, keys), asked


@jax.jit
def tell(task: Task, genes: Genes, run: Run, proposal: Proposal, answer: Answer) -> Run:
    """The run after a proposal was answered."""
    (genomes, mask, used, _), (values, computed, gradient, jacobian, normal) = proposal, answer
    batch, best = _batch(task, genomes, mask, values, run.evals + used)
    constraints = batch.constraints and batch.constraints._replace(jacobian=jacobian)
    batch = batch._replace(gradient=gradient, constraints=constraints)
    batch = residuals.for_the_algorithm(task, batch, normal)
    key = _keys(run.key, run.step)[1]
    logged = log.extended(run.log, run.evals, genomes, mask, values)
    run = run._replace(
        step=run.step + 1,
        evals=run.evals + used,
        padding=run.padding + jnp.minimum(computed - used, 2**31 - 1 - run.padding),
        idle=jnp.where(used > 0, 0, run.idle + 1),
        log=None,  # it is large, and stays out of the rules' branches
    )
    return rules_of(task).tell(task, key, genes, run, batch, best, used)._replace(log=logged)


def add(task: Task, run: Run, genomes: Genomes, mask: Array, values: Values) -> Run:
    """The run after it was handed points that it did not ask for, between two steps."""
    batch, best = _batch(task, genomes, mask, values, run.evals)
    run = run._replace(state=abilities.absorb(task.algorithm, task.space.genes, run.state, batch))
    return rules_of(task).with_points(task, run, batch, best, jnp.any(mask))


def extend(task: Task, record: Record, more: Array) -> Record:
    """A run whose budget has grown by `more`, to that of `task`."""
    run = record.run._replace(state=abilities.extend(task.algorithm, record.run.state, more))
    kept = history.respaced(task.marks, record.history, run.evals)
    return Record(record.number, run, kept, jnp.sum(task.marks <= run.evals, dtype=np.int32))


def result(task: Task, record: Record) -> Result:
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
        Status.TARGET_REACHED: on_target(task, run),
        Status.CONVERGED: has_converged(task, run),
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
        standard_error=run.audit and run.audit.error,
        aux=trees.plain(values.aux),
        points=run.log and log.points(task, run.log, run.evals),
    )
