"""The real-coded memetic algorithm (Lozano, Herrera, Krasnogor and Molina, 2004)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import ops, random
from jaxevo._settings import part
from jaxevo.algorithms._breeding import better_first, everyone, mutate
from jaxevo.algorithms.base import Algorithm, Batch, count, operator, rate, size
from jaxevo.fast.control import branch, choose, skip_unless, update_if
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.indexing import take
from jaxevo.fast.ranking import index_of_max, index_of_min
from jaxevo.ops._common import Population, one_child
from jaxevo.ops.survival import replace_if_better
from jaxevo.spaces import Reals

RARELY = 0.0625  # the adaptive rule's chance of local search for a child that beats nobody


class Members(NamedTuple):
    """The population, with its ends at hand: most steps change neither."""

    all: Population
    best: Array
    worst: Array

    @classmethod
    def of(cls, population: Population) -> "Members":
        return cls(population, index_of_min(population.cost), index_of_max(population.cost))


def _unless(withheld: Array, point: Population) -> Population:
    """`point`, with a cost that replaces nobody if it is `withheld`."""
    return point._replace(cost=jnp.where(withheld, jnp.inf, point.cost))


class State(NamedTuple):
    members: Members
    climb: Any  # the local search's state
    climbing: Array
    local_evals: Array
    evals: Array


class RCMA(Algorithm):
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
    mating: Callable[..., Any] = operator(ops.negative_assortative_mating)
    crossover: Callable[..., Any] = operator(ops.pbx)
    mutation: Callable[..., Any] = operator(ops.bga_mutation)
    mutation_rate: float | None = rate(None)
    local_search: Any = part(ops.XHC(), ops.LocalSearch, optional=True)
    local_search_rate: float | None = rate(None)
    n_off: int | None = count(None, 1)
    n_it: int | None = count(None, 1)

    def _check(self) -> None:
        for name in ("n_off", "n_it"):
            if (value := getattr(self, name)) is None:
                continue
            if not hasattr(self.local_search, name):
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
        members, climb = Members.of(Population(batch.x, batch.cost)), None
        if self.local_search is not None:
            best = take(members.all, members.best)
            climb = self.local_search.start(genes, best, best)
        return State(members, climb, jnp.array(False), jnp.int32(0), jnp.int32(self.population))

    def _child(self, key: Array, genes: Reals, members: Population) -> Array:
        mating_key, cross_key, mutate_key = random.split(key, 3)
        a, b = take(members.x, better_first(members.cost, *self.mating(mating_key, members.x)))
        child = one_child(self.crossover, cross_key, a, b, genes)
        return mutate(self.mutation, mutate_key, child, genes, self.mutation_rate)

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        def breed() -> tuple[Array, Any]:
            return self._child(key, genes, state.members.all), state.climb

        def climb() -> tuple[Array, Any]:
            return self.local_search.ask(key, genes, state.climb)

        x, climbed = breed() if state.climb is None else branch(state.climbing, climb, breed)
        return x[None], everyone(x[None]), state._replace(climb=climbed)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        members, search = state.members, self.local_search
        tried = Population(batch.x[0], batch.cost[0])
        beats_worst = tried.cost < take(members.all.cost, members.worst)

        def insert(members: Members) -> Members:
            return Members.of(replace_if_better(members.all, members.worst, tried))

        if search is None:
            return state._replace(
                members=skip_unless(beats_worst, insert, members), evals=state.evals + 1
            )

        adaptive = jnp.where(beats_worst, 1.0, RARELY)
        chance = adaptive if self.local_search_rate is None else self.local_search_rate
        lucky = random.to_unit(random.key_words(key)[0], np.float32) < jnp.float32(chance)
        starts = ~state.climbing & lucky

        def go_on(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            return search.tell(genes, carry[0], tried, batch.gradient)

        def start(_: Any) -> Any:
            return search.start(genes, tried, take(members.all, members.best))

        climb, over = update_if(state.climbing, go_on, (state.climb, jnp.array(False)))
        climb = update_if(starts, start, climb)

        def settle(members: Members) -> Members:
            # A lone child is a pair whose better point is the best member itself.
            lone = take(members.all, members.best), tried
            pair = choose(over, tuple(search.outcome(climb)), lone)
            better, other = compute_once([_unless(~settles, point) for point in pair])
            population = replace_if_better(members.all, members.best, better)
            return Members.of(Population(*ops.replace_worst(*population, *other)))

        settles = over | (~state.climbing & ~starts & beats_worst)
        return State(
            members=skip_unless(settles, settle, members),
            climb=climb,
            climbing=starts | (state.climbing & ~over),
            local_evals=state.local_evals + state.climbing.astype(np.int32),
            evals=state.evals + 1,
        )

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        dtype = state.members.all.cost.dtype
        return {"local_share": state.local_evals.astype(dtype) / state.evals.astype(dtype)}
