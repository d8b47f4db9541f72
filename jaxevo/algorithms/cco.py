"""The combined crossover operator (Jebari, Dik, Bouroumi and Ettouhami)."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import ops, random
from jaxevo._cost import infeasible_floor
from jaxevo._settings import operators
from jaxevo.algorithms._breeding import brood, check_elites, couples, everyone, mutate
from jaxevo.algorithms.base import Algorithm, Batch, choice, operator, rate, size
from jaxevo.fast.control import for_each
from jaxevo.fast.fusion import compute_once, launch_once
from jaxevo.fast.indexing import take
from jaxevo.fast.ranking import index_of_min
from jaxevo.ops._common import Population
from jaxevo.spaces import Reals


class State(NamedTuple):
    members: Population
    chosen: Array  # the couples of the generation under way
    crossover_rate: Array
    generation: Array
    winner: Array
    wins: Array


def _spreads(members: Array, chosen: Array, broods: Array) -> Array:
    """S: each couple's farther child's distance from the centroid, summed, over the parents'."""
    centroid, pairs = jnp.mean(members, axis=0), chosen.shape[1]

    def distance(x: Array) -> Array:
        return jnp.sqrt(jnp.sum((x - jnp.broadcast_to(centroid, x.shape)) ** 2, axis=-1))

    parents = jnp.sum(jnp.max(take(compute_once(distance(members)), chosen), axis=0))
    # An odd population leaves the last couple one child.
    children = jnp.pad(launch_once(for_each(distance, broods)), ((0, 0), (0, len(members) % 2)))
    farther = jnp.sum(jnp.maximum(children[:, :pairs], children[:, pairs:]), axis=1)
    ratio = farther / parents
    return jnp.where(jnp.isfinite(ratio), ratio, 1)


def _qualities(parent_cost: Array, cost: Array) -> Array:
    """Q: sqrt(2) g_min / sqrt(g_min^2 + g_max^2), where g is a cost minus the least of all."""
    least = jnp.minimum(jnp.min(parent_cost), jnp.min(cost))
    floor = infeasible_floor(cost.dtype)
    # Bad and infeasible values would make a brood's g_max, and so its score, look excellent.
    usable = cost < jnp.where(least < floor, floor, jnp.inf)
    lead = jnp.where(usable, cost / 2 - least / 2, 0)
    best, worst = jnp.min(jnp.where(usable, lead, jnp.inf), axis=1), jnp.max(lead, axis=1)
    ratio = jnp.where(worst > 0, best / jnp.where(worst > 0, worst, 1), 0)
    return jnp.where(jnp.any(usable, axis=1), math.sqrt(2) * ratio / jnp.sqrt(1 + ratio**2), 1)


class CCO(Algorithm):
    """A GA that applies several crossovers to the same couples and keeps one brood.

    The paper's criterion keeps, in generation t, the brood with the least S / t + Q (t - 1) / t,
    where S is its spread relative to the parents' and Q the distance of its best child from the
    best value seen, relative to its worst child's. "best_child" keeps the brood with the best
    child, and usually does better. Every brood's evaluations count. The history holds the last
    generation's `winner`, an index into `crossovers` (-1 at first), and the `wins` of each.

    Args:
        population: Individuals. A generation evaluates as many for each crossover.
        crossovers: By default heuristic, arithmetic, line SBX with eta 2, and linear BGA.
        criterion: "paper" or "best_child".
        crossover_rate: By default uniform in 0.6 to 0.9, drawn for each run.
        selection, mutation, mutation_rate, elites: As in `GA`.

    >>> CCO(crossovers=[ops.sbx, ops.blx], criterion="best_child").crossovers
    (sbx, blx)
    """

    population: int = size(100, 2)
    crossovers: tuple[Callable[..., Any], ...] = operators(
        ops.heuristic_crossover,
        ops.arithmetic_crossover,
        functools.partial(ops.sbx, eta=2.0, mode="line"),
        ops.linear_bga,
    )
    criterion: str = choice("paper", "best_child")
    selection: Callable[..., Any] = operator(
        functools.partial(ops.stochastic_universal_sampling, weights="sqrt_rank")
    )
    mutation: Callable[..., Any] = operator(ops.gaussian_mutation)
    crossover_rate: float | None = rate(None)
    mutation_rate: float = rate(0.01)
    elites: int = size(1, 0)

    def _check(self) -> None:
        check_elites(self.elites, self.population)

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        drawn = 0.6 + 0.3 * random.uniform(key, (), genes.dtype)
        chance = drawn if self.crossover_rate is None else jnp.full_like(drawn, self.crossover_rate)
        chosen = jnp.zeros((2, (self.population + 1) // 2), np.int32)
        wins = jnp.zeros(len(self.crossovers), np.int32)
        return State(
            Population(batch.x, batch.cost), chosen, chance, jnp.int32(0), jnp.int32(-1), wins
        )

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        select_key, cross_key, mutate_key = random.split(key, 3)
        chosen = couples(self.selection, select_key, state.members.cost, state.chosen.shape[1])
        parents = compute_once(take(state.members.x, chosen))
        # One key for all: the same couples are crossed, and the same ones copied, in every brood.
        broods = [
            compute_once(brood(crossover, cross_key, parents, genes, state.crossover_rate))
            for crossover in self.crossovers
        ]
        x = compute_once(jnp.concatenate([children[: self.population] for children in broods]))
        x = mutate(self.mutation, mutate_key, x, genes, self.mutation_rate)
        return x, everyone(x), state._replace(chosen=chosen)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        shape = len(self.crossovers), self.population
        broods = Population(batch.x.reshape(*shape, -1), batch.cost.reshape(shape))
        generation = state.generation + 1
        if self.criterion == "paper":
            t = generation.astype(genes.dtype)
            spread = _spreads(state.members.x, state.chosen, broods.x)
            winner = index_of_min(
                (spread + _qualities(state.members.cost, broods.cost) * (t - 1)) / t
            )
        else:
            winner = index_of_min(batch.cost) // self.population
        members = ops.elitism(*state.members, *take(broods, winner), elites=self.elites)
        wins = state.wins + (lax.iota(np.int32, shape[0]) == winner).astype(np.int32)
        return state._replace(
            members=Population(*members), generation=generation, winner=winner, wins=wins
        )

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        return {"winner": state.winner, "wins": state.wins}
