"""Real-coded CHC (Eshelman, 1991), as Lozano et al. (2004) compare with."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import ops, random
from jaxevo._core.settings import part
from jaxevo.algorithms.abilities import HasTraits, Traits
from jaxevo.algorithms.base import Algorithm, Batch, operator, rate, size
from jaxevo.algorithms.breeding import alone, better_first
from jaxevo.fast import (
    branch,
    choose,
    compute_once,
    index_of_max,
    index_of_min,
    put_row,
    switch,
    take,
    update_if,
)
from jaxevo.ops._common import Population, like
from jaxevo.ops.crossover.couples import cross
from jaxevo.ops.survival.replacement import fittest, replace_if_better
from jaxevo.spaces import Reals
from jaxevo.spaces.bits import to_gray
from jaxevo.types import Crossover, Genomes, PyTree


class State(NamedTuple):
    members: Population
    threshold: Array  # below 0: restart
    children: Population
    climb: PyTree  # the local search's state
    waiting: Array  # the children still to be searched from
    current: Array  # the one whose search is under way, or -1
    restarts: Array


def _code_length(genes: Reals) -> int:
    """Bits per variable: all that the dtype resolves, so 52 in float64."""
    return int(np.finfo(genes.dtype).nmant)


def gray_distance(a: Array, b: Array, genes: Reals) -> Array:
    """The Hamming distance between the Gray codes of two genomes."""
    levels, unsigned = 2.0 ** _code_length(genes), f"uint{8 * genes.dtype.itemsize}"
    low = jnp.where(jnp.isfinite(genes.upper - genes.lower), genes.lower, genes.init_lower)
    width = jnp.where(genes.width > 0, genes.width, 1)

    def level(x: Array) -> Array:
        share = (x - like(low, x)) / like(width, x)
        share = jnp.where(share == 1, 1, share - jnp.floor(share))  # unbounded codes wrap round
        return jnp.minimum(share * levels, levels - 1).astype(unsigned)

    differing = level(a) ^ level(b)
    return jnp.sum(lax.population_count(to_gray(differing)), axis=-1, dtype=np.int32)


class CHC(Algorithm[State], HasTraits):
    """Cross-generational elitist selection, with incest prevention and restarts.

    Members pair at random, and have two children only if half the Hamming distance of their
    Gray codes exceeds a threshold. The best of parents and children survive. The threshold
    starts at a quarter of the code's length and drops whenever no child survives; below 0, all
    but the best member are drawn afresh. The history holds `threshold` and `restarts`.

    Args:
        population: Individuals.
        crossover: A function from `jaxevo.ops`, or your own.
        local_search: Such as `ops.SolisWets()`, to improve some children before they compete.
        local_search_rate: The chance of that for each child.

    >>> CHC(local_search=ops.SolisWets(n_it=100)).local_search_rate
    0.0625
    """

    population: int = size(50, 2)
    crossover: Crossover = operator(ops.pbx)
    local_search: ops.LocalSearch | None = part(None, ops.LocalSearch)
    local_search_rate: float = rate(0.0625)

    sparse = True

    @property
    def uses_gradient(self) -> bool:
        return self.local_search is not None and self.local_search.uses_gradient

    @property
    def traits(self) -> Traits:
        # Most steps belong to the local search, which wants one slot.
        return Traits(block=None if self.local_search is None else 1)

    def wants_gradient(self, state: State) -> Array:
        return state.current >= 0

    def _first_threshold(self, genes: Reals) -> Array:
        return jnp.int32(_code_length(genes) * genes.size // 4)

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        members, threshold = Population(batch.x, batch.cost), self._first_threshold(genes)
        climb = self.local_search and self.local_search.start(genes, *[take(members, 0)] * 2)
        return State(members, threshold, members, climb, ~batch.mask, jnp.int32(-1), jnp.int32(0))

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        members, couples = state.members, (self.population + 1) // 2

        def mate() -> tuple[Genomes, Array, PyTree]:
            pair_key, cross_key = random.split(key)
            shuffled = random.permutation(pair_key, self.population)
            chosen = better_first(members.cost, shuffled[:couples], shuffled[-couples:])
            a, b = take(members.x, chosen)
            allowed = compute_once(gray_distance(a, b, genes) > 2 * state.threshold)
            children = jnp.concatenate(cross(self.crossover, cross_key, a, b, genes))
            mask = jnp.concatenate([allowed, allowed])
            return children[: self.population], mask[: self.population], state.climb

        def restart() -> tuple[Genomes, Array, PyTree]:
            others = lax.iota(np.int32, self.population) != index_of_min(members.cost)
            return genes.sample(key, self.population), others, state.climb

        def climb() -> tuple[Genomes, Array, PyTree]:
            assert self.local_search is not None
            point, climbed = self.local_search.ask(key, genes, state.climb)
            return *alone(point, self.population), climbed

        phase = jnp.where(state.current >= 0, 2, (state.threshold < 0).astype(np.int32))
        x, mask, climbed = switch(phase, [mate, restart, climb][: 2 + bool(self.local_search)])
        return x, mask, state._replace(climb=climbed)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        told = Population(batch.x, batch.cost)

        def restarted() -> State:
            return state._replace(
                members=choose(batch.mask, told, state.members),
                threshold=self._first_threshold(genes),
                restarts=state.restarts + 1,
            )

        def compete(state: State) -> State:
            members, any_child = fittest(state.members, state.children)
            # Long codes drop faster, or a converged run would idle until it counts as stalled.
            drop = jnp.where(any_child, 0, 1 + self._first_threshold(genes) // 5000)
            return state._replace(members=members, threshold=state.threshold - drop)

        def bred() -> State:
            if self.local_search is None:
                return compete(state._replace(children=told))
            later = self._climb(key, genes, state, batch)
            return update_if(later.current < 0, compete, later)

        return branch(state.threshold < 0, restarted, bred)

    def _climb(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        """Choose the new children to search from, or take a step. They are searched in turn."""
        search, told = self.local_search, Population(batch.x, batch.cost)
        assert search is not None

        def choose_children() -> tuple[State, Array]:
            u = random.uniform(key, batch.mask.shape, np.float32)
            waiting = batch.mask & (u < jnp.float32(self.local_search_rate))
            return state._replace(children=told, waiting=waiting), jnp.array(True)

        def go_on() -> tuple[State, Array]:
            climb, over = search.tell(genes, state.climb, take(told, 0), batch.gradient)
            children = replace_if_better(state.children, state.current, take(told, 0))
            return state._replace(children=children, climb=climb), over

        def next_child(state: State) -> State:
            row = index_of_max(state.waiting)
            best = take(state.members, index_of_min(state.members.cost))
            return state._replace(
                climb=search.start(genes, take(state.children, row), best),
                waiting=put_row(state.waiting, row, jnp.array(False)),
                current=jnp.where(jnp.any(state.waiting), row, -1),
            )

        state, over = branch(state.current >= 0, go_on, choose_children)
        return update_if(over, next_child, state)

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        return {"threshold": state.threshold, "restarts": state.restarts}
