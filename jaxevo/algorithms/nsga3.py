"""NSGA-III, for many objectives.

Deb and Jain (2014), https://doi.org/10.1109/TEVC.2013.2281535. As there, the last places go first
to the directions with no point. The paper gives each the point nearest its line; here progress
along the line counts too. Places that are still left, as on a front that many directions miss, it
fills at random; here they go to the points that add most to their direction. The front's ends
always survive, and `ops/survival/scale.py` explains the scale.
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
from jaxevo.algorithms.base import Batch, operator, rate, size
from jaxevo.algorithms.breeding import Members, everyone, offspring
from jaxevo.fast import compute_once, order, take
from jaxevo.fast.columns import at, columns_of, in_any
from jaxevo.fast.fronts import fronts_of
from jaxevo.fast.ranking import order_in_groups, sortable
from jaxevo.ops._common import joined
from jaxevo.ops.survival.directions import unit_directions
from jaxevo.ops.survival.niches import along_and_off, gains_in_queue, nearest_direction
from jaxevo.ops.survival.scale import Scale, is_usable
from jaxevo.types import Crossover, Genes, Genomes, Mutation, Selection


def _last_front(fronts: Array, places: int) -> Array:
    """The number of the front in which the places run out."""
    highest = jnp.max(fronts)
    return jnp.where(jnp.sum(fronts < highest, dtype=np.int32) < places, highest, highest - 1)


def _ends_first(past_last: Array, ends: Array) -> Array:
    """The ends count as a front before all others."""
    index = lax.iota(np.int32, len(past_last))
    is_end = in_any(lambda end: index == end, columns_of(ends))
    return jnp.where(is_end, -len(index), past_last)


def _within_last(past_last: Array, values: Array) -> Array:
    """Keys that order by front and, within the last that counts, by `values` of at least 0."""
    others = jnp.where(past_last < 0, past_last.astype(values.dtype), jnp.inf)
    return jnp.where(past_last == 0, values, others)


class NSGA3(AlongDirections):
    """Non-dominated sorting, with the front spread along reference directions.

    This is the default for three or more objectives. There is a direction for each member, for
    any `population`, and the objectives' units do not matter. The history holds the front's
    `extent` in each objective, as it has been estimated. The front's ends are kept, and refined by
    mutation alone.

    Args:
        population: Individuals, and directions.
        selection: Gets costs that order the members by violation, so feasible ones mate at random.
        crossover, mutation: By default SBX with eta 30 and polynomial mutation on a `Box`, and
            elsewhere as in `GA`.
        crossover_rate, mutation_rate: As in `GA`.
        progress: Among the points of a direction, the weight of the distance along it beside the
            distance off it. The paper has 0.

    >>> import jaxevo as je
    >>> problem = je.problems.dtlz2(6, objectives=4)
    >>> result = je.minimize(problem.fun, problem.space, key=0, max_evals=6000, algorithm=NSGA3())
    >>> bool(result.igd_plus(problem.front) < 0.06)
    True
    """

    population: int = size(128, 2, 20_000)
    selection: Selection = operator(ops.tournament)
    crossover: Crossover | None = operator(None, usual=NARROW_SBX)
    mutation: Mutation | None = operator(None, usual=ops.polynomial_mutation)
    crossover_rate: float = rate(1.0)
    mutation_rate: float | None = rate(None)
    progress: float = rate(0.2, 0.0, 100.0)

    def init(self, key: Array, genes: Genes, batch: Batch) -> State:
        return self._survivors(key, Members.of(batch), Scale.unknown(batch.cost))

    def ask(self, key: Array, genes: Genes, state: State) -> tuple[Genomes, Array, State]:
        x, cost, _ = state.members
        violation = jnp.where(is_usable(cost), 0, cost[:, 0])
        ends = ends_refined(cost.shape[1], len(x))
        children = offspring(self, key, genes, x, violation, NARROW_SBX, uncrossed=ends)
        return children, everyone(children), state

    def tell(self, key: Array, genes: Genes, state: State, batch: Batch) -> State:
        told = Members.of(batch)
        return self._survivors(key, compute_once(joined(state.members, told)), state.scale)

    def _survivors(self, key: Array, candidates: Members, scale: Scale) -> State:
        fronts = fronts_of(sortable(candidates.cost), self.population)
        scale, (points, ends) = scale.updated(candidates.cost, len(fronts))
        directions = unit_directions(len(points), self.population)
        past_last = fronts - _last_front(fronts, self.population)
        ends = ends[: ends_kept(len(points), self.population)]
        past_last = compute_once(_ends_first(past_last, ends))

        # Each point joins its nearest direction, and queues there by front and by distance.
        niche = nearest_direction(points, directions)
        own = at(columns_of(directions.T.astype(candidates.cost.dtype)), niche)
        along, off = along_and_off(points, compute_once(own))
        queue = order_in_groups(niche, _within_last(past_last, off + self.progress * along))
        past_last, niche, points = compute_once(
            (*take((past_last, niche), queue), at(points, queue))
        )

        # The first of each queue go in at random, and then the others by what they add.
        gain = gains_in_queue(points, niche).astype(np.float32)
        lot = random.uniform(key, niche.shape, np.float32)
        turn = jnp.where(gain == jnp.inf, lot, 1 + 1 / (1 + gain))
        kept = take(queue, order(_within_last(past_last, turn))[: self.population])
        return State(take(candidates, compute_once(kept)), scale)
