"""Simulated annealing that sets its own temperature and picks its own moves."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import random
from jaxevo._core.cost import infeasible_floor
from jaxevo._core.settings import as_operators, setting
from jaxevo.algorithms.abilities import Absorbs, HasCentre
from jaxevo.algorithms.base import Algorithm, Batch, size
from jaxevo.algorithms.breeding import (
    best_of,
    better_of,
    everyone,
    mutate,
    operator_named,
    usual_operators,
)
from jaxevo.algorithms.moves import picked_moves, updated_merit
from jaxevo.fast import choose, compute_once, index_of_min, take
from jaxevo.ops._common import Population
from jaxevo.spaces import Space
from jaxevo.types import Genes, Genomes, Mutation

_FIRST_CYCLE = 30  # evaluations for each neighbour
_GROWTH = 4  # of each cycle over the last
_QUENCH = 0.04  # the share of a cycle that descends from the best point


class Cycle(NamedTuple):
    """One cooling, in evaluations."""

    length: Array
    left: Array


class State(NamedTuple):
    point: Population
    best: Population
    temperature: Array  # 0 until a move has gone uphill
    cycle: Cycle
    mobility: Array  # for each mutation, a running mean of the changes in cost that passed
    used: Array  # the mutation of each slot


def _cycle(length: Array, evals_left: Array) -> Cycle:
    """It takes the rest of the budget if that would leave too little for a longer one."""
    length = jnp.where(evals_left < 3 * length, evals_left, length).astype(np.int32)
    return Cycle(jnp.maximum(length, 1), length)


def _uphill_share(genes: Genes, cycle: Cycle) -> Array:
    """The share of uphill moves that is to pass now. It falls geometrically over the cycle."""
    count = genes._variation.neighbours
    length, left = (part.astype(genes.dtype) for part in cycle)
    first, last = min(2 * count**-0.5, 0.4), 0.5 / count
    haste = jnp.minimum(length / (_FIRST_CYCLE * count), 1)  # a short cycle cannot afford to roam
    return haste * last * (first / last) ** (left / length)


class Annealing(Algorithm[State], Absorbs, HasCentre):
    """Simulated annealing, the default on a `Permutation` and on choices alone.

    Each step tries `population` mutations of one point, and moves to the best of those that pass
    the Metropolis test. The temperature is steered so that a planned share of uphill moves passes,
    so the objective's scale does not matter. It cools in cycles, each four times as long as the
    last, and the last ends with the budget. The history holds the `temperature`.

    Args:
        population: Evaluations in a step.
        mutations: The moves. Those that pass and change the value most are tried most. On a
            `Permutation` they are by default inversion, insertion and swap; choices change one
            at a time; and other spaces get the mutation of `GA`.

    >>> from jaxevo import ops
    >>> Annealing(mutations=[ops.swap_mutation]).mutations
    (swap_mutation,)
    """

    population: int = size(16, 1, 4000)
    mutations: tuple[Mutation, ...] | None = setting(
        None, as_operators, traced=True, operators=True
    )

    def search_space(self, space: Space) -> Space:
        return space

    def _moves(self, genes: Genes) -> list[Mutation]:
        moves = self.mutations or map(operator_named, genes._variation.moves)
        return [usual_operators(genes, None, each)[1] for each in moves]

    def init(self, key: Array, genes: Genes, batch: Batch) -> State:
        best, zero = best_of(batch), jnp.zeros((), genes.dtype)
        cycle = _cycle(zero + _FIRST_CYCLE * genes._variation.neighbours, batch.evals_left)
        mobility = jnp.zeros(len(self._moves(genes)), genes.dtype)
        return State(best, best, zero, cycle, mobility, jnp.zeros(self.population, np.int32))

    def ask(self, key: Array, genes: Genes, state: State) -> tuple[Genomes, Array, State]:
        pick_key, move_key = random.split(key)
        used = picked_moves(pick_key, state.mobility, self.population)
        x = copies = jnp.broadcast_to(state.point.x, (self.population, len(state.point.x)))
        for number, move in enumerate(self._moves(genes)):
            x = choose(used == number, mutate(move, move_key, copies, genes, None), x)
        return x, everyone(x), state._replace(used=used)

    def tell(self, key: Array, genes: Genes, state: State, batch: Batch) -> State:
        point, cycle, limit = state.point, state.cycle, infeasible_floor(genes.dtype)
        # Only differences between feasible values have a scale. Other moves must be no worse.
        has_scale = (jnp.abs(batch.cost) < limit / 4) & (jnp.abs(point.cost) < limit / 4)
        delta = compute_once(jnp.where(has_scale, batch.cost - point.cost, 0))
        is_hot = cycle.left > _QUENCH * cycle.length.astype(genes.dtype)
        leeway = -state.temperature * jnp.log(random.uniform(key, delta.shape, genes.dtype))
        passes = compute_once(
            batch.mask & ((batch.cost <= point.cost) | (is_hot & has_scale & (delta < leeway)))
        )
        winner = take(
            Population(batch.x, batch.cost), index_of_min(jnp.where(passes, batch.cost, jnp.inf))
        )
        point, best = choose(jnp.any(passes), winner, point), better_of(best_of(batch), state.best)

        left = cycle.left - jnp.sum(batch.mask, dtype=np.int32)
        begins_quench = is_hot & (left <= _QUENCH * cycle.length.astype(genes.dtype))
        longer = _cycle(_GROWTH * cycle.length.astype(genes.dtype), batch.evals_left)
        return State(
            point=choose(begins_quench, best, point),
            best=best,
            temperature=self._steered(genes, state, delta),
            cycle=choose(left > 0, cycle._replace(left=left), longer),
            mobility=self._mobility(genes, state, jnp.where(passes, jnp.abs(delta), 0)),
            used=state.used,
        )

    def _steered(self, genes: Genes, state: State, delta: Array) -> Array:
        """Warmer if fewer of these uphill moves were likely to pass than is planned."""
        planned, old, is_up = _uphill_share(genes, state.cycle), state.temperature, delta > 0
        ups = jnp.sum(is_up, dtype=genes.dtype)
        likely = jnp.sum(jnp.where(is_up, jnp.exp(-delta / jnp.where(old > 0, old, 1)), 0))
        # One passing move must not swing it far, yet it has to keep up with a short cycle.
        pace = jnp.clip(
            50 / state.cycle.length.astype(genes.dtype), 0.05 * planned, 0.1 / self.population
        )
        change = jnp.clip(pace * (ups - likely / planned), -0.2, 0.2)
        first = jnp.sum(jnp.where(is_up, delta, 0)) / jnp.maximum(ups, 1) / 10
        return jnp.where(old > 0, old * jnp.exp(change), first)

    def _mobility(self, genes: Genes, state: State, changes: Array) -> Array:
        pace = min(self.population / (3 * genes._variation.neighbours), 0.1)
        return updated_merit(state.mobility, state.used, changes, pace)

    def centre(self, genes: Genes, state: State) -> Array:
        return state.point.x

    def absorb(self, genes: Genes, state: State, batch: Batch) -> State:
        told = best_of(batch)
        return state._replace(point=better_of(told, state.point), best=better_of(told, state.best))

    def diagnostics(self, genes: Genes, state: State) -> dict[str, Array]:
        return {"temperature": state.temperature}
