"""The real-coded memetic algorithm with crossover hill-climbing.

Lozano, Herrera, Krasnogor and Molina (2004), Evolutionary Computation 12(3). The step
numbers are those of its figure 3. The paper calls XHC as a subroutine. Here every step makes one
evaluation, so a run is either breeding or `climbing`, and a climb spans several steps.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import ops, random
from jaxevo._core.settings import part
from jaxevo.algorithms.abilities import Absorbs, HasCentre
from jaxevo.algorithms.base import Algorithm, Batch, count, operator, rate, size
from jaxevo.algorithms.breeding import better_first, everyone, mutate
from jaxevo.fast import branch, choose, compute_once, index_of_max, index_of_min, take, update_if
from jaxevo.fast.control import skip_unless
from jaxevo.ops._common import Population
from jaxevo.ops.crossover.couples import one_child
from jaxevo.ops.survival.replacement import admitted, replace_if_better
from jaxevo.spaces import Reals
from jaxevo.types import Crossover, Genomes, Mating, Mutation, PyTree

RARELY = 0.0625  # the adaptive rule's chance of local search for a child that beats nobody


class Ranked(NamedTuple):
    """The population, with its ends at hand: most steps change neither."""

    all: Population
    best: Array
    worst: Array

    @classmethod
    def of(cls, population: Population) -> "Ranked":
        return cls(population, index_of_min(population.cost), index_of_max(population.cost))

    @property
    def best_member(self) -> Population:
        return take(self.all, self.best)

    def admits(self, point: Population) -> Array:
        """Whether `point` beats the worst member."""
        return point.cost < take(self.all.cost, self.worst)

    def replaced(self, condition: Array, better: Population, other: Population) -> "Ranked":
        """If `condition` holds: `better` in the best's place, then `other` in the worst's.

        Each enters only if it beats the member that is there.
        """

        def replace(members: Ranked) -> Ranked:
            first, second = compute_once(
                [p._replace(cost=jnp.where(condition, p.cost, jnp.inf)) for p in (better, other)]
            )
            population = replace_if_better(members.all, members.best, first)
            return Ranked.of(Population(*ops.replace_worst(*population, *second)))

        return skip_unless(condition, replace, self)


class State(NamedTuple):
    members: Ranked
    climb: PyTree  # the local search's state
    climbing: Array
    local_evals: Array
    evals: Array


class RCMA(Algorithm[State], Absorbs, HasCentre):
    """A steady-state memetic algorithm with crossover hill-climbing.

    Distant parents have one mutated child. If it beats the worst member, and otherwise one time
    in sixteen, a local search starts from it and the best member. Of the two points that this
    returns, the better replaces the best and the other the worst, each only if it is better. A
    child that is not searched from replaces the worst if it is better. The history holds
    `local_share`, the share of evaluations so far that the local search made.

    Args:
        population: Individuals.
        mating: `mating(key, x)` gives the two parents' indices.
        crossover, mutation: Functions from `jaxevo.ops`, or your own.
        mutation_rate: The chance that a gene mutates; 1/n by default.
        local_search: `ops.XHC()`, another `ops.LocalSearch`, or None.
        local_search_rate: A fixed chance of local search, in place of the adaptive rule.
        n_off, n_it: If given, these replace the local search's own; XHC has 3 and 3.

    >>> RCMA(n_it=5).local_search
    XHC(crossover=pbx, n_off=3, n_it=5)
    """

    population: int = size(60, 2)
    mating: Mating = operator(ops.negative_assortative_mating)
    crossover: Crossover = operator(ops.pbx)
    mutation: Mutation = operator(ops.bga_mutation)
    mutation_rate: float | None = rate(None)
    local_search: ops.LocalSearch | None = part(ops.XHC(), ops.LocalSearch, optional=True)
    local_search_rate: float | None = rate(None)
    n_off: int | None = count(None, 1)
    n_it: int | None = count(None, 1)

    def _check(self) -> None:
        for name in ("n_off", "n_it"):
            if (value := getattr(self, name)) is None:
                continue
            if self.local_search is None or not hasattr(self.local_search, name):
                raise ValueError(
                    f"{name}={value} does not apply to local_search={self.local_search!r}; "
                    "leave it out."
                )
            # Moved, not copied: the setting then has one home and one compiled program.
            search = dataclasses.replace(self.local_search, **{name: value})
            vars(self).update({"local_search": search, name: None})

    @property
    def uses_gradient(self) -> bool:
        return self.local_search is not None and self.local_search.uses_gradient

    def wants_gradient(self, state: State) -> Array:
        return state.climbing

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        members, climb = Ranked.of(Population(batch.x, batch.cost)), None
        if self.local_search is not None:
            climb = self.local_search.start(genes, members.best_member, members.best_member)
        return State(members, climb, jnp.array(False), jnp.int32(0), jnp.int32(self.population))

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        members, search = state.members.all, self.local_search

        def breed() -> tuple[Genomes, PyTree]:
            mating_key, cross_key, mutate_key = random.split(key, 3)
            couple = better_first(members.cost, *self.mating(mating_key, members.x))  # step 3
            a, b = take(members.x, couple)
            child = one_child(self.crossover, cross_key, a, b, genes)  # step 4
            return mutate(self.mutation, mutate_key, child, genes, self.mutation_rate), state.climb

        if search is None:
            x, climb = breed()
        else:
            x, climb = branch(state.climbing, lambda: search.ask(key, genes, state.climb), breed)
        return x[None], everyone(x[None]), state._replace(climb=climb)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        members, search, climbing = state.members, self.local_search, state.climbing
        tried = Population(batch.x[0], batch.cost[0])  # step 5
        beats_worst = members.admits(tried)
        if search is None:
            members = members.replaced(beats_worst, members.best_member, tried)
            return state._replace(members=members, evals=state.evals + 1)

        # Steps 6 and 7: whether to search from the child, with the chance p_LS
        adaptive = jnp.where(beats_worst, 1.0, RARELY)
        chance = adaptive if self.local_search_rate is None else self.local_search_rate
        u = random.to_unit(random.key_words(key)[0], np.float32)
        starts = ~climbing & (u < jnp.float32(chance))

        # Steps 8 and 9: a climb goes on, or starts from the child and the best member
        climb, over = update_if(
            climbing,
            lambda last: search.tell(genes, last[0], tried, batch.gradient),
            (state.climb, jnp.array(False)),
        )
        climb = update_if(starts, lambda _: search.start(genes, tried, members.best_member), climb)

        # Steps 10 and 11 at the end of a climb; step 13 for a child that starts none
        better, other = choose(over, tuple(search.outcome(climb)), (members.best_member, tried))
        enters = over | (~climbing & ~starts & beats_worst)
        return State(
            members=members.replaced(enters, better, other),
            climb=climb,
            climbing=starts | (climbing & ~over),
            local_evals=state.local_evals + climbing.astype(np.int32),
            evals=state.evals + 1,
        )

    def centre(self, genes: Reals, state: State) -> Array:
        return state.members.best_member.x

    def absorb(self, genes: Reals, state: State, batch: Batch) -> State:
        return state._replace(members=Ranked.of(admitted(state.members.all, batch.x, batch.cost)))

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        dtype = state.members.all.cost.dtype
        return {"local_share": state.local_evals.astype(dtype) / state.evals.astype(dtype)}
