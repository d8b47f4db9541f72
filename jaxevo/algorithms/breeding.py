"""Steps that algorithms share."""

from typing import Any, NamedTuple, Protocol, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import ops, random
from jaxevo.algorithms.base import Batch
from jaxevo.fast import choose, compute_once, index_of_min, take
from jaxevo.fast.across_runs import take_each
from jaxevo.ops import mixed
from jaxevo.ops._common import Population, checked
from jaxevo.ops.crossover.couples import brood
from jaxevo.spaces import MixedGenes, Reals
from jaxevo.types import Cost, Crossover, Genes, Genomes, Mutation, PyTree, Scalar, Selection


class Members(NamedTuple):
    """A population with several objectives, and the rows of `Batch.values` that it reports."""

    x: Genomes
    cost: Cost
    values: PyTree

    @classmethod
    def of(cls, batch: Batch) -> "Members":
        return cls(batch.x, batch.cost, batch.values)


def mutate(mutation: Mutation, key: Array, x: Genomes, genes: Genes, rate: Scalar | None) -> Array:
    """`x` mutated at `rate` per gene, by default 1/n."""
    rate = 1 / genes.size if rate is None else rate
    return checked(f"mutation={mutation!r}", mutation(key, x, genes, rate), x)


def couples(selection: Selection, key: Array, cost: Array, count: int) -> Array:
    """The indices of `count` couples, of shape (2, `count`), the better parent first."""
    chosen = selection(key, cost, 2 * count)
    chosen = checked(f"selection={selection!r}", chosen, np.empty(2 * count, np.int32))
    return better_first(cost, *chosen.reshape(count, 2).T)


def better_first(cost: Array, a: Array, b: Array) -> Array:
    """The indices `a` and `b` stacked, the better of each couple first."""
    a, b = (jnp.clip(index, 0, len(cost) - 1).astype(np.int32) for index in (a, b))
    swap = take(cost, b) < take(cost, a)
    return compute_once(jnp.stack([jnp.where(swap, b, a), jnp.where(swap, a, b)]))


class Breeder(Protocol):
    """The settings of an algorithm that selects, crosses and mutates a whole generation."""

    @property
    def selection(self) -> Selection: ...
    @property
    def crossover(self) -> Crossover | None: ...
    @property
    def mutation(self) -> Mutation | None: ...
    @property
    def crossover_rate(self) -> Scalar: ...
    @property
    def mutation_rate(self) -> Scalar | None: ...


def offspring(
    own: Breeder,
    key: Array,
    genes: Genes,
    x: Genomes,
    cost: Cost,
    sbx: Crossover = ops.sbx,
    uncrossed: int = 0,
) -> Genomes:
    """As many children as there are members `x`. `sbx` is as in `usual_operators`.

    The first `uncrossed` children are mutants of the first members.
    """
    crossover, mutation = usual_operators(genes, own.crossover, own.mutation, sbx)
    select_key, cross_key, mutate_key = random.split(key, 3)
    a, b = take_each(x, couples(own.selection, select_key, cost, (len(x) + 1) // 2))
    children = brood(crossover, cross_key, a, b, genes, own.crossover_rate)
    if uncrossed:
        children = choose(lax.iota(np.int32, len(x)) < uncrossed, x, children[: len(x)])
    return mutate(mutation, mutate_key, compute_once(children)[: len(x)], genes, own.mutation_rate)


def best_of(batch: Batch) -> Population:
    """The batch's best genome and its cost."""
    return take(Population(batch.x, batch.cost), index_of_min(batch.cost))


def better_of(newcomer: Population, holder: Population) -> Population:
    """The `holder`, unless the `newcomer` is strictly better."""
    return compute_once(choose(newcomer.cost < holder.cost, newcomer, holder))


def has_collapsed(genes: Reals, members: Population) -> Array:
    """Whether they are one point up to rounding, or close and with one cost up to rounding."""
    (x, cost), eps = members, float(np.finfo(genes.dtype).eps)
    apart, close = jnp.abs(x - x[:1]), eps**0.5 * genes.width
    is_one_point = jnp.all(apart <= 4 * eps * jnp.maximum(jnp.abs(x[0]), close)[None])
    is_one_cost = jnp.all(jnp.abs(cost - cost[0]) <= 4 * eps * jnp.abs(cost[0]))
    return is_one_point | (is_one_cost & jnp.all(apart <= close[None]))


def in_whole_rounds(population: int, workers: int) -> int:
    """A population near that one, which leaves none of the `workers` idle."""
    rounds, rest = divmod(max(population, 1), workers)
    return (rounds + (rest > population / 5)) * workers  # a much smaller one searches worse


def everyone(x: Array) -> Array:
    """The mask that asks for every row of `x`. It is a NumPy array, so the engine can see that."""
    return cast(Array, np.ones(len(x), bool))


def alone(point: Array, slots: int) -> tuple[Array, Array]:
    """A batch, and its mask, that asks for `point` only."""
    return jnp.broadcast_to(point, (slots, len(point))), jnp.arange(slots) == 0


def usual_operators(
    genes: Genes, crossover: Crossover | None, mutation: Mutation | None, sbx: Crossover = ops.sbx
) -> tuple[Crossover, Mutation]:
    """`crossover` and `mutation`, with None replaced by the usual one for that kind of genes."""
    usual = genes._variation
    crossover = crossover or (sbx if usual.crossover == "sbx" else operator_named(usual.crossover))
    mutation = mutation or operator_named(usual.mutation)
    if isinstance(genes, MixedGenes) and genes.reals.size:
        return mixed.crossing_reals_by(crossover), mixed.mutating_reals_by(mutation)
    return crossover, mutation


def operator_named(name: str) -> Any:
    return getattr(mixed, name, None) or getattr(ops, name)


def check_elites(elites: int, population: int) -> None:
    if elites >= population:
        raise ValueError(
            f"elites={elites} leaves no room for children; use fewer than population={population}."
        )
