"""Self-adaptive simulated binary crossover.

Deb, Karthik and Okabe (2007), https://doi.org/10.1145/1276958.1277190. The equations are in
`ops/crossover/self_adaptive.py`, and the two steps of a generation in `adaptive_breeding.py`.
The class says how the code differs from the paper.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo import ops
from jaxevo.algorithms.base import Algorithm, Batch, choice, operator, rate, size
from jaxevo.algorithms.papers.adaptive_breeding import Breeding, Recipe
from jaxevo.fast import ranks
from jaxevo.fast.indexing import replace_rows
from jaxevo.ops._common import Population
from jaxevo.ops.crossover.self_adaptive import MAX_ETA, MODES
from jaxevo.spaces import Reals
from jaxevo.types import Mutation, Selection


class State(NamedTuple):
    members: Population
    eta: Array
    breeding: Breeding


class SelfAdaptiveSBX(Algorithm[State]):
    """A genetic algorithm in which every individual carries its own SBX index, eta.

    A child better than both parents gets a lower eta and is moved farther out; one worse than
    both gets a higher eta and is moved in (`ops.adapt_eta`). Children replace all parents. The
    defaults are the paper's for the sphere; turn on mutation for multimodal problems.

    The paper describes the "line" mode, but only "masked" reproduces its tables. It leaves the
    moved children out of its count, whereas `evals` includes them. The history holds `eta`, the
    mean over the best 15%, and `paper_evals`, the count as the paper makes it.

    Args:
        population: Individuals.
        alpha: How strongly eta adapts; 1 keeps it fixed.
        eta: Everyone's first index.
        mode: "masked", "line", "plain" or "per_variable", as in `ops.sbx`.
        crossover_rate: The chance that a couple is crossed and not copied.
        mutation_rate: The chance that a gene mutates.
        selection, mutation: Functions from `jaxevo.ops`, or your own.

    >>> SelfAdaptiveSBX(population=100, mutation_rate=0.01).alpha
    1.5
    """

    population: int = size(150, 2)
    alpha: float = rate(1.5, 1.0, math.inf)
    eta: float = rate(2.0, 0.0, MAX_ETA)
    mode: str = choice(*MODES)
    crossover_rate: float = rate(0.7)
    mutation_rate: float = rate(0.0)
    selection: Selection = operator(functools.partial(ops.tournament, replace=False))
    mutation: Mutation = operator(functools.partial(ops.polynomial_mutation, eta=50.0))

    sparse = True

    def _recipe(self) -> Recipe:
        rates = self.crossover_rate, self.mutation_rate
        return Recipe(self.selection, self.mutation, *rates, self.alpha, self.mode, swap=False)

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        members, eta = Population(batch.x, batch.cost), jnp.full_like(batch.cost, self.eta)
        return State(members, eta, Breeding.start(self._recipe(), key, members, eta))

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        members, eta, breeding = state
        x, mask, breeding = breeding.ask(self._recipe(), key, genes, members, eta, members.cost)
        return x, mask, State(members, eta, breeding)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        breeding = state.breeding.tell(state.members, Population(batch.x, batch.cost), batch.mask)
        # After the second step, the children replace all parents.
        complete = jnp.broadcast_to(state.breeding.revising, self.population)
        children = Population(breeding.children.x, breeding.children.cost), breeding.brood.eta
        members, eta = replace_rows(complete, children, (state.members, state.eta))
        return State(members, eta, breeding)

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        best = math.ceil(0.15 * self.population)
        eta = jnp.sum(jnp.where(ranks(state.members.cost) < best, state.eta, 0)) / best
        return {"eta": eta, "paper_evals": state.breeding.paper_evals}
