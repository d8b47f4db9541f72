"""MOEA/D: one scalar problem for each direction, solved together.

Zhang and Li (2007), https://doi.org/10.1109/TEVC.2007.892759. The paper breeds and places one child
at a time. Here a generation is bred at once, and a child competes for the directions nearest to
where it landed, and for its parent's. The objectives are scaled as in NSGA-III, and each of the
front's ends has a direction set aside for it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import ops, random
from jaxevo.algorithms.along_directions import (
    NARROW_SBX,
    AlongDirections,
    State,
    ends_kept,
    ends_refined,
)
from jaxevo.algorithms.base import Batch, choice, operator, rate, size
from jaxevo.algorithms.breeding import Members, everyone, mutate, usual_operators
from jaxevo.fast import choose, compute_once, take
from jaxevo.fast.columns import Columns, at, columns_of, largest
from jaxevo.fast.indexing import least_at, take_at
from jaxevo.ops._common import joined
from jaxevo.ops.crossover.couples import one_child
from jaxevo.ops.survival.directions import neighbours, towards_ends, unit_directions
from jaxevo.ops.survival.niches import along_and_off, nearest_direction
from jaxevo.ops.survival.scale import Scale, is_usable
from jaxevo.types import Crossover, Genes, Genomes, Mutation


def _holders_of_ends(objectives: int, count: int) -> list[np.ndarray]:
    """Masks of the directions whose ends breed apart: those at the axes, and those opposite."""
    places = towards_ends(objectives, count)[: ends_refined(objectives, count)]
    return [np.isin(np.arange(count), own) for own in (places[:objectives], places[objectives:])]


def _with_ends(winners: Array, ends: Array) -> Array:
    """Each end takes the direction that is set aside for it. If two share one, the first does."""
    objectives, index = len(ends) // 2, lax.iota(np.int32, len(winners))
    places = towards_ends(objectives, len(winners))
    for i in reversed(range(ends_kept(objectives, len(winners)))):
        winners = jnp.where((index == places[i]) & (ends[i] >= 0), ends[i], winners)
    return compute_once(winners)


class MOEAD(AlongDirections):
    """The multi-objective algorithm based on decomposition. It needs no sort.

    Each member is the best so far along one reference direction, and mates with its neighbours.
    Feasible points beat the others, as everywhere. The history holds the front's `extent`.

    Args:
        population: Individuals, and directions.
        neighbours: How many nearest directions a mate comes from.
        locality: The chance that it does, and does not come from anywhere.
        reach: How many directions near it a child competes for.
        decomposition: What is minimised along a direction. "pbi" is the distance along it plus
            `penalty` times the distance off it. "tchebycheff" is the largest objective, each over
            its weight. "auto" takes that for two objectives, and "pbi" for more.
        crossover, mutation, mutation_rate: As in `NSGA3`.

    >>> MOEAD(population=91, decomposition="tchebycheff").neighbours
    20
    """

    population: int = size(128, 2, 20_000)
    neighbours: int = size(20, 2, 1000)
    locality: float = rate(0.8)
    reach: int = size(3, 1, 100)
    decomposition: str = choice("auto", "pbi", "tchebycheff")
    penalty: float = rate(5.0, 0.0, 1e6)
    crossover: Crossover | None = operator(None, usual=NARROW_SBX)
    mutation: Mutation | None = operator(None, usual=ops.polynomial_mutation)
    mutation_rate: float | None = rate(None)

    def init(self, key: Array, genes: Genes, batch: Batch) -> State:
        members = Members.of(batch)
        return self.tell(key, genes, State(members, Scale.unknown(batch.cost)), batch)

    def _nearest(self, cost: Array, count: int) -> Array:
        """For each direction, itself and then those beside it."""
        return jnp.asarray(neighbours(cost.shape[1], self.population, min(count, self.population)))

    def ask(self, key: Array, genes: Genes, state: State) -> tuple[Genomes, Array, State]:
        mate_key, cross_key, mutate_key = random.split(key, 3)
        (x, cost, _), (coin, word) = state.members, random.bits(mate_key, (2, self.population))
        near = self._nearest(cost, self.neighbours)
        place = lax.iota(np.int32, len(x)), 1 + random.to_below(word, near.shape[1] - 1)
        is_local = random.to_unit(coin, genes.dtype) < self.locality
        # A neighbour would pull an end inwards. One on an axis gains from a far mate's extreme
        # genes, and any other from small steps of its own.
        at_axis, at_face = _holders_of_ends(cost.shape[1], len(x))
        mates = jnp.where(is_local & ~at_axis, take_at(near, place), random.to_below(word, len(x)))
        mates = compute_once(jnp.where(at_face, place[0], mates))
        crossover, mutation = usual_operators(genes, self.crossover, self.mutation, NARROW_SBX)
        children = compute_once(one_child(crossover, cross_key, x, take(x, mates), genes))
        children = mutate(mutation, mutate_key, children, genes, self.mutation_rate)
        return children, everyone(children), state

    def _score(self, points: Columns, cost: Array, direction: Array) -> Array:
        """Of each point along its `direction`. One that is not usable keeps its far larger cost."""
        table = unit_directions(len(points), self.population)
        own = compute_once(at(columns_of(table.T.astype(cost.dtype)), direction))
        if self.decomposition == "pbi" or (self.decomposition == "auto" and len(points) > 2):
            along, off = along_and_off(points, own)
            score = along + self.penalty * off
        else:
            score = largest(lambda point, weight: point / jnp.maximum(weight, 1e-4), points, own)
        return compute_once(jnp.where(is_usable(cost), score, cost[:, 0]))

    def tell(self, key: Array, genes: Genes, state: State, batch: Batch) -> State:
        candidates = compute_once(joined(state.members, Members.of(batch)))
        index, count = lax.iota(np.int32, len(candidates.x)), self.population
        scale, (points, ends) = state.scale.updated(candidates.cost, count)

        # A member and its child bid for its direction. All bid for those near where they are too,
        # as the scale may have moved; one that is not usable is nowhere, and stays by its own.
        home = nearest_direction(points, unit_directions(len(points), count))
        near = take(
            self._nearest(batch.cost, self.reach),
            choose(is_usable(candidates.cost), home, index % count),
        )
        bidders = jnp.concatenate([index, jnp.repeat(index, near.shape[1])])
        directions = compute_once(jnp.concatenate([index % count, near.ravel()]))
        bids = compute_once((at(points, bidders), take(candidates.cost, bidders)))
        scores = self._score(*bids, directions)
        winners = take(bidders, least_at(count, directions, scores))
        return State(take(candidates, _with_ends(winners, ends)), scale)
