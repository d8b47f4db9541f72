"""Steady-state models in which one family has many children: G3, MGG, family competition."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import ops, random
from jaxevo.algorithms.base import Algorithm, Batch, operator, rate, size
from jaxevo.algorithms.breeding import best_of, better_first, everyone, mutate
from jaxevo.fast import compute_once, index_of_min, put_row, take
from jaxevo.ops._common import Population, joined
from jaxevo.ops.crossover.couples import cross
from jaxevo.ops.selection.mating import someone_else, two_members
from jaxevo.ops.survival.replacement import fittest, replace_if_better
from jaxevo.spaces import Reals
from jaxevo.types import Crossover, Mutation


class State(NamedTuple):
    members: Population
    parents: Array  # the indices of the last family's two parents


class _TwoParents(Algorithm[State]):
    """Two parents have `offspring` children, and two survivors take two places."""

    population: int = size(100, 2)
    offspring: int = size(2, 1)
    crossover: Crossover = operator(ops.pbx)

    @abc.abstractmethod
    def _parents(self, key: Array, cost: Array) -> Array:
        """Two indices."""

    @abc.abstractmethod
    def _survivors(
        self, key: Array, state: State, children: Population
    ) -> tuple[Array, Population]:
        """Two places, and who takes them."""

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        return State(Population(batch.x, batch.cost), jnp.zeros(2, np.int32))

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        select_key, cross_key, coin_key = random.split(key, 3)
        cost, shape = state.members.cost, (self.offspring, genes.size)
        parents = better_first(cost, *self._parents(select_key, cost))
        a, b = (jnp.broadcast_to(x, shape) for x in compute_once(take(state.members.x, parents)))
        coins = random.to_coin(random.bits(coin_key, (self.offspring, 1)))
        children = jnp.where(coins, *cross(self.crossover, cross_key, a, b, genes))
        return children, everyone(children), state._replace(parents=parents)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        places, survivors = compute_once(
            self._survivors(key, state, Population(batch.x, batch.cost))
        )
        members = state.members
        for which in range(2):
            members = put_row(members, places[which], take(survivors, which))
        return state._replace(members=members)


class G3(_TwoParents):
    """The generalised generation gap model (Deb, Anand and Joshi, 2002), with two parents.

    The best member and a random one have `offspring` children. Two random members are then
    replaced by the best two among themselves and the children. There is no mutation, so it
    converges fast on smooth problems and is easily trapped on others.

    >>> G3(offspring=10)
    G3(population=100, offspring=10, crossover=pbx)
    """

    def _parents(self, key: Array, cost: Array) -> Array:
        best = index_of_min(cost)
        return jnp.stack([best, someone_else(random.bits(key), best, len(cost))])

    def _survivors(
        self, key: Array, state: State, children: Population
    ) -> tuple[Array, Population]:
        places = two_members(key, self.population)
        return places, fittest(take(state.members, places), children)[0]


class MGG(_TwoParents):
    """The minimal generation gap model (Satoh, Yamamura and Kobayashi, 1996).

    Two random members have `offspring` children, and are replaced by the best of the family
    and one of the rest, drawn by a roulette over ranks. There is no mutation.

    >>> MGG()
    MGG(population=60, offspring=20, crossover=pbx)
    """

    population: int = size(60, 2)
    offspring: int = size(20, 1)

    def _parents(self, key: Array, cost: Array) -> Array:
        return two_members(key, len(cost))

    def _survivors(
        self, key: Array, state: State, children: Population
    ) -> tuple[Array, Population]:
        family = compute_once(joined(take(state.members, state.parents), children))
        best = index_of_min(family.cost)
        rest = put_row(family.cost, best, jnp.array(jnp.inf, family.cost.dtype))
        lucky = ops.roulette(key, rest, 1, weights="rank")[0]
        return state.parents, take(family, jnp.stack([best, lucky]))


Turn = tuple[Population, Array]  # the members, and the next father


class FamilyCompetition(Algorithm[Turn]):
    """Family competition (Yang and Kao, 2000), in the outline that Lozano et al. give.

    Each member in turn fathers `offspring` children, each crossed with a random mate at
    `crossover_rate` and then mutated. The best child replaces its father if it is better. Yang
    and Kao's three self-adaptive mutations are not included; the operators are `RCMA`'s.

    >>> FamilyCompetition().offspring
    6
    """

    population: int = size(60, 2)
    offspring: int = size(6, 1)
    crossover: Crossover = operator(ops.pbx)
    mutation: Mutation = operator(ops.bga_mutation)
    crossover_rate: float = rate(0.8)
    mutation_rate: float | None = rate(None)

    def init(self, key: Array, genes: Reals, batch: Batch) -> Turn:
        return Population(batch.x, batch.cost), jnp.int32(0)

    def ask(self, key: Array, genes: Reals, state: Turn) -> tuple[Array, Array, Turn]:
        (members, turn), (draw_key, cross_key, mutate_key) = state, random.split(key, 3)
        words = random.bits(draw_key, (2, self.offspring))
        mates = take(members.x, compute_once(someone_else(words[0], turn, self.population)))
        father = jnp.broadcast_to(take(members.x, turn), mates.shape)
        crossed = random.to_unit(words[1], np.float32) < jnp.float32(self.crossover_rate)
        own_child, _ = cross(self.crossover, cross_key, father, mates, genes)
        children = jnp.where(crossed[:, None], own_child, father)
        children = mutate(self.mutation, mutate_key, children, genes, self.mutation_rate)
        return children, everyone(children), state

    def tell(self, key: Array, genes: Reals, state: Turn, batch: Batch) -> Turn:
        members, turn = state
        child = best_of(batch)
        return replace_if_better(members, turn, child), (turn + 1) % self.population
