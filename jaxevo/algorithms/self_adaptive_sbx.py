"""Self-adaptive simulated binary crossover (Deb, Karthik and Okabe, GECCO 2007)."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import ops, random
from jaxevo._order import ranks
from jaxevo._xla import choose, take
from jaxevo.algorithms._adaptive_brood import AdaptiveBrood
from jaxevo.algorithms._breeding import couples, mutate
from jaxevo.algorithms.base import Algorithm, Batch, choice, operator, rate, size
from jaxevo.ops._common import Population
from jaxevo.ops.simulated_binary import MAX_ETA
from jaxevo.spaces import Reals


class State(NamedTuple):
    members: Population
    eta: Array
    brood: AdaptiveBrood
    trial: Population  # the children as first built, while they await their second form
    revising: Array  # False: evaluate the children c. True: evaluate those that then changed
    paper_evals: Array


class SelfAdaptiveSBX(Algorithm):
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
        mode: "masked", "line" or "per_variable", as in `ops.sbx`.
        crossover_rate: The chance that a couple is crossed and not copied.
        mutation_rate: The chance that a gene mutates.
        selection, mutation: Functions from `jaxevo.ops`, or your own.

    >>> SelfAdaptiveSBX(population=100, mutation_rate=0.01).alpha
    1.5
    """

    population: int = size(150, 2)
    alpha: float = rate(1.5, 1.0, math.inf)
    eta: float = rate(2.0, 0.0, MAX_ETA)
    mode: str = choice("masked", "line", "per_variable")
    crossover_rate: float = rate(0.7)
    mutation_rate: float = rate(0.0)
    selection: Callable[..., Any] = operator(functools.partial(ops.tournament, replace=False))
    mutation: Callable[..., Any] = operator(functools.partial(ops.polynomial_mutation, eta=50.0))

    sparse = True

    def _breed(self, key: Array, members: Population, eta: Array) -> AdaptiveBrood:
        select_key, cross_key = random.split(key)
        chosen = couples(self.selection, select_key, members.cost, (self.population + 1) // 2)
        rate = self.crossover_rate
        return AdaptiveBrood.draw(cross_key, members.x, eta, chosen, rate, self.mode, swap=False)

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        members, eta = Population(batch.x, batch.cost), jnp.full_like(batch.cost, self.eta)
        brood = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._breed, key, members, eta))
        return State(members, eta, brood, members, jnp.array(False), jnp.int32(self.population))

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        members, trial = state.members, state.trial

        def cross() -> tuple[Array, Array, AdaptiveBrood, Array]:
            brood = self._breed(key, members, state.eta)
            return brood.children(members.x, genes), brood.crossed, brood, jnp.int32(0)

        def revise() -> tuple[Array, Array, AdaptiveBrood, Array]:
            a, b = take(members.cost, state.brood.parent), take(members.cost, state.brood.mate)
            finite = jnp.isfinite(a) & jnp.isfinite(b) & jnp.isfinite(trial.cost)
            better = finite & (trial.cost < jnp.minimum(a, b))
            worse = finite & (trial.cost > jnp.maximum(a, b))
            brood = state.brood.adapted(better, worse, self.alpha)
            moved = (brood.eta != state.brood.eta)[:, None]
            children = jnp.where(moved, brood.children(members.x, genes), trial.x)
            x = mutate(self.mutation, key, children, genes, self.mutation_rate)
            mutated = jnp.sum(jnp.any(x != children, axis=1), dtype=np.int32)
            return x, jnp.any(x != trial.x, axis=1), brood, self.population + mutated

        x, mask, brood, counted = lax.cond(state.revising, revise, cross)
        return x, mask, state._replace(brood=brood, paper_evals=state.paper_evals + counted)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        copied = take(state.members.cost, state.brood.parent)
        known = jnp.where(state.revising, state.trial.cost, copied)
        trial = Population(batch.x, jnp.where(batch.mask, batch.cost, known))
        members, eta = choose(
            state.revising,
            (trial, state.brood.eta),
            (state.members, state.eta),
        )
        return State(members, eta, state.brood, trial, ~state.revising, state.paper_evals)

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        best = math.ceil(0.15 * self.population)
        eta = jnp.sum(jnp.where(ranks(state.members.cost) < best, state.eta, 0)) / best
        return {"eta": eta, "paper_evals": state.paper_evals}
