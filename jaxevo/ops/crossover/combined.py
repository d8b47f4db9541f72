"""Several crossovers on the same couples, of which one brood is kept.

Equation numbers are those of Jebari, Dik, Bouroumi and Ettouhami; see docs/papers/cco.md.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo._core import checks
from jaxevo._core.cost import infeasible_floor
from jaxevo._core.settings import as_operators, keywords, probability
from jaxevo.fast import compute_once, index_of_min, take
from jaxevo.fast.control import for_each
from jaxevo.fast.fusion import launch_once
from jaxevo.fast.layouts import by_layout
from jaxevo.ops._common import Population, RealSpace, floats, not_nan, parents, reals, values_at
from jaxevo.ops.crossover.couples import children_of
from jaxevo.ops.crossover.linear import arithmetic_crossover, heuristic_crossover, linear_bga
from jaxevo.ops.crossover.simulated_binary import sbx
from jaxevo.types import Cost, Crossover, Genes, Genomes, Key, Scalar

CRITERIA = "paper", "from_least", "best_child", "printed"  # the first two are the same
FOUR_CROSSOVERS: tuple[Crossover, ...] = (
    heuristic_crossover,  # eq. 1 and 2
    arithmetic_crossover,  # eq. 3 and 4
    functools.partial(sbx, eta=2.0, mode="line"),  # eq. 7 to 9
    linear_bga,  # eq. 10 to 12
)


def _one_part(firsts: Genomes, seconds: Genomes) -> Genomes:
    """The rows of both, as one part of a larger batch.

    Side by side, a thread makes the same gene of each part, from one read of the parents, but only
    for up to four parts. Rows that were concatenated would count as two.
    """

    def selected() -> Genomes:
        is_first = np.array([True, False])[:, None, None]
        return jnp.where(is_first, firsts[None], seconds[None]).reshape(2 * len(firsts), -1)

    joined = by_layout(in_turn=lambda: jnp.concatenate([firsts, seconds]), side_by_side=selected)
    return compute_once(joined)


def broods_of(
    crossovers: Sequence[Crossover], key: Key, a: Genomes, b: Genomes, genes: Genes, rate: Scalar
) -> list[Genomes]:
    """One key serves them all, so the same couples are crossed, or copied, in every brood."""
    return [_one_part(*children_of(each, key, a, b, genes, rate)) for each in crossovers]


def _centroid(members: Genomes) -> Array:
    """Eq. 13. Side by side, a division after the sum would be a launch."""
    return by_layout(
        in_turn=lambda: jnp.mean(members, axis=0),
        side_by_side=lambda: jnp.sum(members / len(members), axis=0),
    )


def _spreads(members: Genomes, couples: Array, broods: Genomes) -> Array:
    """Eq. 14, summed over the couples: the farther child's distance over the farther parent's."""
    centroid, count = _centroid(members), couples.shape[1]

    def distance(x: Array) -> Array:
        return jnp.sqrt(jnp.sum((x - jnp.broadcast_to(centroid, x.shape)) ** 2, axis=-1))

    of_parents = jnp.sum(jnp.max(take(compute_once(distance(members)), couples), axis=0))
    each = launch_once(for_each(distance, broods))
    each = jnp.pad(each, ((0, 0), (0, broods.shape[1] % 2)))  # the last couple may have one child
    ratio = jnp.sum(jnp.maximum(each[:, :count], each[:, count:]), axis=1) / of_parents
    return jnp.where(jnp.isfinite(ratio), ratio, 1)


def _usable(cost: Cost, least: Array) -> Array:
    """Bad and infeasible values would make a brood's worst, and so its score, look excellent."""
    floor = infeasible_floor(cost.dtype)
    return cost < jnp.where(least < floor, floor, jnp.inf)


def _qualities(parent_cost: Cost, cost: Cost) -> Array:
    """Eq. 15 as sqrt(2) g_min / sqrt(g_min^2 + g_max^2), where g is a cost minus the least."""
    least = jnp.minimum(jnp.min(parent_cost), jnp.min(cost))
    usable = _usable(cost, least)
    lead = jnp.where(usable, cost / 2 - least / 2, 0)
    best, worst = jnp.min(jnp.where(usable, lead, jnp.inf), axis=1), jnp.max(lead, axis=1)
    ratio = jnp.where(worst > 0, best / jnp.where(worst > 0, worst, 1), 0)
    return jnp.where(jnp.any(usable, axis=1), math.sqrt(2) * ratio / jnp.sqrt(1 + ratio**2), 1)


def _printed_qualities(cost: Cost) -> Array:
    """Eq. 15 on the values themselves: sqrt(2) f_min / sqrt(f_min^2 + f_max^2), from -1.4 to 1."""
    usable = _usable(cost, jnp.min(cost))
    best = jnp.min(jnp.where(usable, cost, jnp.inf), axis=1)
    length = jnp.hypot(best / 2, jnp.max(jnp.where(usable, cost, -jnp.inf), axis=1) / 2)
    quality = jnp.where(length > 0, best / jnp.where(length > 0, length, 1) / math.sqrt(2), 0)
    return jnp.where(jnp.any(usable, axis=1), quality, 1)


def winning_brood(
    criterion: str, members: Population, couples: Array, broods: Population, generation: Array
) -> Array:
    """Which of the `broods` of the `couples`, two rows of indices into `members`, is kept."""
    if criterion == "best_child":
        return index_of_min(broods.cost.ravel()) // broods.cost.shape[1]
    t = generation.astype(broods.cost.dtype)
    spread = _spreads(members.x, couples, broods.x)
    if criterion == "printed":
        quality = _printed_qualities(broods.cost)
    else:
        quality = _qualities(members.cost, broods.cost)
    return index_of_min((spread + quality * (t - 1)) / t)  # eq. 16


def _generation(name: str, value: int | Array) -> int | Array:
    return checks.real(name, value) if checks.is_traced(value) else checks.whole(name, value, 1)


@keywords(
    generation=_generation,
    crossovers=as_operators,
    crossover_rate=probability,
    criterion=functools.partial(checks.one_of, options=CRITERIA),
)
def combined_crossover(
    key: Key,
    fun: Callable[[Array], ArrayLike],
    a: ArrayLike,
    b: ArrayLike,
    space: RealSpace,
    *,
    generation: int | Array,
    crossovers: Sequence[Crossover] = FOUR_CROSSOVERS,
    crossover_rate: Scalar = 1.0,
    criterion: str = "paper",
    parent_cost: ArrayLike | None = None,
) -> tuple[Genomes, Cost, Array]:
    """Each crossover's brood of the couples `a` and `b`, their costs, and the one that `CCO` keeps.

    `a` and `b` have a row for each of m couples, the better parent in `a`. The children have the
    shape (crossovers, 2m, n), all are evaluated, and `children[chosen]` is the brood to keep.
    `generation` counts from 1: spread decides at first, and quality later. Spread is measured from
    the parents' centroid, and quality from the least cost among the children and `parent_cost`.

    >>> from jaxevo import Box
    >>> a, b, space = jnp.ones((3, 2)), jnp.full((3, 2), 2.0), Box(-5, 5, shape=2)
    >>> children, cost, chosen = combined_crossover(0, jnp.sum, a, b, space, generation=1)
    >>> children[chosen].shape, cost.shape
    ((6, 2), (4, 6))
    """
    (a, b), genes = parents(a, b), reals(space, "combined_crossover")
    if a.ndim != 2 or a.shape[1] != genes.size:
        raise ValueError(
            f"a and b have shape {a.shape}; give a row for each couple, shape (m, {genes.size})."
        )
    x = genes.clip(jnp.stack(broods_of(crossovers, key, a, b, genes, crossover_rate)))
    cost = values_at(fun, x.reshape(-1, genes.size)).reshape(x.shape[:2])

    known = floats(jnp.inf if parent_cost is None else parent_cost).astype(cost.dtype)
    members = Population(jnp.concatenate([a, b]), not_nan(known))
    couples = lax.iota(np.int32, 2 * len(a)).reshape(2, -1)
    judged = lax.stop_gradient((members, couples, Population(x, not_nan(cost))))
    return x, cost, winning_brood(criterion, *judged, jnp.maximum(jnp.asarray(generation), 1))
