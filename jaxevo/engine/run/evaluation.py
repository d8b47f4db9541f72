"""Calling a JAX objective, and the start and the step that both layouts make around that."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevo.algorithms import abilities
from jaxevo.algorithms.fit_values import Normal
from jaxevo.engine.run import log, point, steps
from jaxevo.engine.run.host.callback import traced_values
from jaxevo.engine.run.host.marks import refuse_gradients
from jaxevo.engine.run.state import Record, Run, Start
from jaxevo.engine.run.steps import Proposal
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import (
    Answer,
    Values,
    check_shape,
)
from jaxevo.fast import choose, compute_once, take, wanted
from jaxevo.fast.fusion import launch_once
from jaxevo.fast.layouts import SIDE_BY_SIDE, by_layout, settled_layout
from jaxevo.types import Args, Genes, PyTree

Wrap = Callable[[Callable[..., PyTree]], Callable[..., PyTree]]

_FEW = 16  # slots of a step


def as_is(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return function


def block_size(rows: int) -> int | None:
    """In turn, a large batch goes in equal blocks of this size, which fit a kernel."""
    sizes = (size for size in range(128, 15, -1) if rows % size == 0)
    return next(sizes, None) if rows > 256 else None


def _in_kernel_sizes(function: Callable[..., Values], genomes: Array, keys: Array | None) -> Values:
    """`function(genomes, keys)`."""
    rows = len(genomes)
    if (block := block_size(rows)) is None:
        return function(genomes, keys)

    def in_turn() -> Values:
        blocks = jax.tree.map(lambda a: a.reshape(rows // block, block, -1), (genomes, keys))
        values = lax.map(lambda block: function(*compute_once(block)), blocks)
        return jax.tree.map(lambda leaf: leaf.reshape(rows, *leaf.shape[2:]), values)

    return by_layout(in_turn=in_turn, side_by_side=lambda: function(genomes, keys))


def values_of(
    task: Task, run_args: Args, genomes: Array, keys: Array | None, mask: Array | None = None
) -> Values:
    """The values of all rows, which without a `mask` are a first population.

    Only a host objective leaves out the masked ones.
    """
    if point.is_host(task):
        return traced_values(task, run_args, genomes, keys, mask)
    if task.slots is not None:
        genomes = lax.with_sharding_constraint(genomes, task.slots)
    values = _in_kernel_sizes(
        jax.vmap(functools.partial(point.values, task, run_args)), genomes, keys
    )
    values = compute_once(values._replace(fun=check_shape(task.algorithm, values.fun)))
    # XLA would evaluate again to find the best row, which for many costs more than a launch.
    return launch_once(values) if len(genomes) > 2 * _FEW else values


def start(
    task: Task, own: Start, run_args: Args, wrap: Wrap = as_is, is_used: Array | bool = True
) -> Record:
    """A run after its first population. Unless it `is_used`, it only fills a slot of a tile."""
    search = task.without_objective()
    genomes = wrap(steps.first)(search, own)
    keys, init = steps.first_keys(task, own.number, len(genomes)), wrap(steps.init)
    if not packs_runs(task, run_args):
        return init(search, own.number, genomes, values_of(task, run_args, genomes, keys))
    mask = jnp.broadcast_to(is_used, len(genomes))
    values, computed = _wanted_values(task, run_args, genomes, keys, mask)
    record = init(search, own.number, genomes, values)
    return record._replace(run=record.run._replace(padding=computed - len(genomes)))


def step(task: Task, genes: Genes, run: Run, run_args: Args, wrap: Wrap = as_is) -> Run:
    """Ask, evaluate and tell. `wrap` is applied to the two that do not hold the objective."""
    search = task.without_objective()
    # A kernel would copy the whole log at each step, so it is written out here, in place.
    proposal, asked = wrap(steps.ask)(search, genes, run._replace(log=None))
    answer = _evaluate(task, run_args, proposal, asked.state)
    logged = log.extended(run.log, run.evals, proposal.genomes, proposal.mask, answer.values)
    return wrap(steps.tell)(search, genes, asked, proposal, answer)._replace(log=logged)


def _evaluate(task: Task, run_args: Args, proposal: Proposal, state: PyTree) -> Answer:
    """The answer to a proposal, which left the algorithm in `state`.

    In turn, a few points get the form of the user's functions that fits the kernel.
    """
    as_given = functools.partial(_answer, task, run_args, proposal, state)
    if len(proposal.mask) > _FEW or point.is_host(task):
        return as_given()
    looped = {name: each.for_few() for name, each in task.functions.items() if each.code.for_few}
    in_loops = functools.partial(
        _answer, dataclasses.replace(task, **looped), run_args, proposal, state
    )
    return by_layout(in_turn=in_loops, side_by_side=as_given) if looped else as_given()


def _answer(task: Task, run_args: Args, proposal: Proposal, state: PyTree) -> Answer:
    genomes, mask, _, keys = proposal
    if not task.algorithm.uses_gradient:
        return Answer(*_wanted_values(task, run_args, genomes, keys, mask))

    if point.is_host(task):
        refuse_gradients(task.algorithm)
    wants = task.algorithm.wants_gradient(state)

    def with_gradient(is_wanted: Array) -> Answer:
        answer = _wanted_slopes(task, run_args, genomes[0], is_wanted)
        values = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(mask), *a.shape)), answer.values)
        return answer._replace(values=values)

    def without(mask: Array) -> Answer:
        values, computed = _wanted_values(task, run_args, genomes, keys, mask)
        gradient, excess = jnp.zeros_like(genomes[0]), values.excess
        jacobian = (
            None if excess is None else jnp.zeros((excess.shape[1], len(gradient)), excess.dtype)
        )
        normal = Normal.blank(gradient) if point.gives_normal_equations(task) else None
        return Answer(values, computed, gradient, jacobian, normal)

    def one_of_them() -> Answer:
        return lax.cond(wants, lambda: with_gradient(mask[0]), lambda: without(mask))

    def both() -> Answer:
        yes, no = with_gradient(wants & mask[0]), without(mask & ~wants)
        return choose(wants, yes, no)._replace(computed=yes.computed + no.computed)

    return by_layout(in_turn=one_of_them, side_by_side=both)


def packs_runs(task: Task, run_args: Args) -> bool:
    """Whether the wanted rows of all runs are evaluated together.

    That makes the host wait, which only a costly objective repays. Rows that go to the host, or
    whose work is spread over devices, stay where they are.
    """
    if settled_layout() != SIDE_BY_SIDE or point.is_host(task) or task.slots is not None:
        return False
    is_spread = any(each.code.mesh is not None for each in task.functions.values())
    return not is_spread and point.is_costly(task, run_args)


def _wanted_slopes(task: Task, run_args: Args, genome: Array, is_wanted: Array) -> Answer:
    slopes = functools.partial(point.slopes, task, run_args)
    if not packs_runs(task, run_args):
        return compute_once(slopes(genome))
    found, computed = wanted.across_runs(slopes, genome[None], is_wanted[None], "wanted_gradients")
    return take(found, 0)._replace(computed=computed)


def _wanted_values(
    task: Task, run_args: Args, genomes: Array, keys: Array | None, mask: Array
) -> tuple[Values, Array]:
    """The values of at least the rows in `mask`, and how many rows were computed."""
    slots, rows = len(genomes), (genomes, keys)
    if packs_runs(task, run_args):
        of_row = lambda row: point.values(task, run_args, *row)  # noqa: E731
        values, computed = wanted.across_runs(of_row, rows, mask, "wanted_rows")
        return values._replace(fun=check_shape(task.algorithm, values.fun)), computed
    if task.algorithm.sparse and (
        settled_layout() != SIDE_BY_SIDE or point.is_costly(task, run_args)
    ):
        usual = max(math.ceil(slots / 8), min(slots // 4, 4))
        of_block = lambda rows, mask: values_of(task, run_args, rows[0], rows[1], mask)  # noqa: E731
        return wanted.in_blocks(
            of_block, rows, mask, abilities.traits(task.algorithm).block or usual
        )
    return values_of(task, run_args, genomes, keys, mask), jnp.int32(slots)
