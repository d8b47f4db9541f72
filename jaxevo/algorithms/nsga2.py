"""NSGA-II, with standard or self-adaptive SBX.

Deb, Pratap, Agarwal and Meyarivan (2002), https://doi.org/10.1109/4235.996017. The members are
kept in the order of the crowded comparison, so a tournament compares their places.
"""

import functools
import math
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxevo import ops
from jaxevo._core.settings import flag
from jaxevo.algorithms.abilities import Absorbs, HasTraits, Traits
from jaxevo.algorithms.base import Algorithm, Batch, OwnGenes, operator, rate, size
from jaxevo.algorithms.breeding import Members, everyone, offspring
from jaxevo.algorithms.papers.adaptive_breeding import Breeding, Recipe
from jaxevo.fast import compute_once, take, update_if
from jaxevo.ops._common import joined
from jaxevo.ops.crossover.self_adaptive import MAX_ETA
from jaxevo.ops.survival.pareto import best_first
from jaxevo.spaces import Space
from jaxevo.types import Crossover, Genomes, Mutation, PyTree, Selection

_BOUNDED_SBX = functools.partial(ops.sbx, mode="bounded")
_MOST_PAIRED = 100_000  # members; a step then takes a CPU several seconds


class State(NamedTuple):
    members: Members  # best first
    eta: Array | None  # this and `breeding` are None with a fixed crossover
    breeding: Breeding | None
    generation: Array


class NSGA2(Algorithm[State], Absorbs, HasTraits):
    """The elitist non-dominated sorting GA, for two or more objectives.

    Parents and children compete: by front first, then by crowding distance. The result holds
    each run's final population; see `Result.front`.

    With `self_adaptive`, the crossover is that of `SelfAdaptiveSBX` (Deb, Karthik and Okabe,
    2007), where a child is better if it dominates both parents and worse if both dominate it.
    The history then holds the mean `eta`, beside the `generation`.

    Args:
        population: Individuals; at most 100,000 with three or more objectives.
        selection: Gets each member's place in the order of survival as its cost.
        crossover, mutation: By default bounded SBX with eta 15 and polynomial mutation with eta
            20 on a `Box`, and elsewhere as in `GA`.
        crossover_rate, mutation_rate: As in `GA`.
        self_adaptive: Use the self-adaptive SBX.
        alpha, eta: Its strength of adaptation and its first index.
        swap: Whether a coin decides which of its children gets each crossed variable, as in the
            standard SBX. The paper leaves the swap out, but its figures are nearer with it.

    >>> import jaxevo as je
    >>> two = lambda x: jnp.array([x**2, (x - 1) ** 2])
    >>> result = je.minimize(two, je.Box(-9, 9), key=0, max_evals=2000, algorithm=NSGA2())
    >>> x, fun = result.front()
    >>> bool(-0.1 < x.min() and x.max() < 1.1), fun.shape[1]
    (True, 2)
    """

    population: int = size(100, 2)
    selection: Selection = operator(functools.partial(ops.tournament, replace=False))
    crossover: Crossover | None = operator(None, usual=_BOUNDED_SBX)
    mutation: Mutation | None = operator(None, usual=ops.polynomial_mutation)
    crossover_rate: float = rate(0.9)
    mutation_rate: float | None = rate(None)
    self_adaptive: bool = flag(False)
    alpha: float = rate(1.7, 1.0, math.inf)
    eta: float = rate(2.0, 0.0, MAX_ETA)
    swap: bool = flag(True)

    several_objectives = True

    @property
    def sparse(self) -> bool:
        return self.self_adaptive

    def _check(self) -> None:
        if self.self_adaptive and self.crossover is not None:
            raise ValueError(
                f"crossover={self.crossover!r} and self_adaptive=True both choose the crossover; "
                "leave one out."
            )
        defaults = {"alpha": NSGA2.alpha, "eta": NSGA2.eta, "swap": NSGA2.swap}
        for name, default in defaults.items():
            value = getattr(self, name)
            if not self.self_adaptive and isinstance(value, float | bool) and value != default:
                raise ValueError(
                    f"{name}={value} applies only with self_adaptive=True; for a fixed index "
                    "pass crossover=functools.partial(je.ops.sbx, mode='bounded', eta=...)."
                )

    def search_space(self, space: Space) -> Space:
        if self.self_adaptive and space._reals < space.size:
            raise TypeError(f"self_adaptive=True needs a Box, not {space!r}; use NSGA2 without it.")
        return space

    @property
    def traits(self) -> Traits:
        refusal = (
            f"population={self.population} is above the limit of {_MOST_PAIRED:,} for three or "
            "more objectives, where a step compares all pairs; lower it, and make more runs."
        )
        return Traits(refusal_of_many=refusal if self.population > _MOST_PAIRED else None)

    def _recipe(self) -> Recipe:
        mutation = self.mutation or ops.polynomial_mutation
        rates = self.crossover_rate, self.mutation_rate
        return Recipe(self.selection, mutation, *rates, self.alpha, "masked", self.swap)

    def init(self, key: Array, genes: OwnGenes, batch: Batch) -> State:
        members = Members.of(batch)
        members = take(members, best_first(members.cost, self.population))
        if not self.self_adaptive:
            return State(members, None, None, jnp.int32(0))
        eta = jnp.full(self.population, self.eta, genes.dtype)
        return State(members, eta, Breeding.start(self._recipe(), key, members, eta), jnp.int32(0))

    def ask(self, key: Array, genes: OwnGenes, state: State) -> tuple[Array, Array, State]:
        standing = lax.iota(genes.dtype, self.population)
        if state.breeding is not None and state.eta is not None:
            x, mask, breeding = state.breeding.ask(
                self._recipe(), key, genes, state.members, state.eta, standing
            )
            return x, mask, state._replace(breeding=breeding)
        x = offspring(self, key, genes, state.members.x, standing, _BOUNDED_SBX)
        return x, everyone(x), state

    def tell(self, key: Array, genes: OwnGenes, state: State, batch: Batch) -> State:
        told = Members.of(batch)
        if state.breeding is None:
            return self._survive(state, told, None)
        breeding = state.breeding.tell(state.members, told, batch.mask)

        def survive(state: State) -> State:
            return self._survive(state, cast(Members, breeding.children), breeding.brood.eta)

        # When the budget ends between the two steps, the children compete as they are.
        complete = state.breeding.revising | (batch.evals_left == 0)
        return update_if(complete, survive, state._replace(breeding=breeding))

    def _survive(self, state: State, children: Members, eta: Array | None) -> State:
        everyone = compute_once(joined((state.members, state.eta), (children, eta)))
        members, eta = take(everyone, best_first(everyone[0].cost, self.population))
        return State(members, eta, state.breeding, state.generation + 1)

    def absorb(self, genes: OwnGenes, state: State, batch: Batch) -> State:
        eta = None if state.eta is None else jnp.full(len(batch.x), self.eta, state.eta.dtype)
        later = self._survive(state, Members.of(batch), eta)
        return later._replace(generation=state.generation)

    def members(self, state: State) -> tuple[Genomes, PyTree]:
        return state.members.x, state.members.values

    def diagnostics(self, genes: OwnGenes, state: State) -> dict[str, Array]:
        adapted = {} if state.eta is None else {"eta": jnp.mean(state.eta)}
        return {"generation": state.generation, **adapted}
