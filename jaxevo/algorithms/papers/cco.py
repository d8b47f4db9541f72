"""The GA with the combined crossover operator (Jebari, Dik, Bouroumi and Ettouhami).

The equations are in `ops/crossover/combined.py`. They differ from the printed ones in the norms of
eq. 14, and by default in eq. 15; see `criterion`, and docs/papers/cco.md.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import ops, random
from jaxevo._core.settings import operators
from jaxevo.algorithms.base import Algorithm, Batch, choice, operator, rate, size
from jaxevo.algorithms.breeding import check_elites, couples, everyone, mutate
from jaxevo.fast import compute_once, take
from jaxevo.fast.fusion import launch_once
from jaxevo.ops._common import Population, checked
from jaxevo.ops.crossover.combined import CRITERIA, FOUR_CROSSOVERS, broods_of, winning_brood
from jaxevo.spaces import Reals
from jaxevo.types import Crossover, Key, Mutation, Selection


class State(NamedTuple):
    members: Population
    chosen: Array  # the couples of the generation under way
    crossover_rate: Array
    generation: Array
    winner: Array
    wins: Array


class CCO(Algorithm[State]):
    """A GA that applies several crossovers to the same couples and keeps one brood.

    Generation t keeps the brood with the least S / t + Q (t - 1) / t, where S is its spread
    relative to the parents', and Q its best value relative to its worst. Every brood's evaluations
    count. The history holds the last generation's `winner`, an index into `crossovers` (-1 at
    first), and the `wins` of each.

    Args:
        population: Individuals. A generation evaluates as many for each crossover.
        crossovers: By default heuristic, arithmetic, line SBX with eta 2, and linear BGA.
        criterion: "printed" takes Q from the values themselves, as equation 15 does, so adding a
            constant to the objective changes the search. "from_least" departs from that: it
            measures values from the least among parents and children. It is the default, under its
            older name, "paper". "best_child" keeps the brood with the best child, and usually does
            better than either.
        crossover_rate: By default uniform in 0.6 to 0.9, drawn for each run.
        selection, mutation, mutation_rate, elites: As in `GA`.

    >>> CCO(crossovers=[ops.sbx, ops.blx], criterion="best_child").crossovers
    (sbx, blx)
    """

    population: int = size(100, 2)
    crossovers: tuple[Crossover, ...] = operators(*FOUR_CROSSOVERS)
    criterion: str = choice(*CRITERIA)
    selection: Selection = operator(
        functools.partial(ops.stochastic_universal_sampling, weights="sqrt_rank")
    )
    mutation: Mutation = operator(ops.gaussian_mutation)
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

    def _selected(self, key: Key, cost: Array, count: int) -> Array:
        """Side by side, XLA would otherwise select everyone again for the second parents."""
        chosen = self.selection(key, cost, count)
        return launch_once(
            checked(f"selection={self.selection!r}", chosen, np.empty(count, np.int32))
        )

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        select_key, cross_key, mutate_key = random.split(key, 3)
        chosen = couples(self._selected, select_key, state.members.cost, state.chosen.shape[1])
        a, b = compute_once(take(state.members.x, chosen))
        broods = broods_of(self.crossovers, cross_key, a, b, genes, state.crossover_rate)
        x = compute_once(jnp.concatenate([children[: self.population] for children in broods]))
        x = mutate(self.mutation, mutate_key, x, genes, self.mutation_rate)
        return x, everyone(x), state._replace(chosen=chosen)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        shape = len(self.crossovers), self.population
        broods = Population(batch.x.reshape(*shape, -1), batch.cost.reshape(shape))
        generation = state.generation + 1
        winner = winning_brood(self.criterion, state.members, state.chosen, broods, generation)
        first = winner.astype(np.uint32) * self.population
        kept = (lax.dynamic_slice_in_dim(a, first, self.population) for a in (batch.x, batch.cost))
        members = ops.elitism(*state.members, *kept, elites=self.elites)
        wins = state.wins + (lax.iota(np.int32, shape[0]) == winner).astype(np.int32)
        return state._replace(
            members=Population(*members), generation=generation, winner=winner, wins=wins
        )

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        return {"winner": state.winner, "wins": state.wins}
