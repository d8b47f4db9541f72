"""Selection in proportion to fitness or rank."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core import checks
from jaxevo._core.cost import infeasible_floor
from jaxevo._core.settings import keywords
from jaxevo.fast import branch, compute_once, ranks
from jaxevo.fast.ranking import least, search_sorted
from jaxevo.fast.running import rising_total
from jaxevo.ops._common import not_nan
from jaxevo.types import Key

_checked = keywords(
    weights=functools.partial(checks.one_of, options=("fitness", "rank", "sqrt_rank"))
)


def _weights(cost: Array, kind: str) -> Array:
    """Weights of at most 1, not all 0. Bad values get none unless all are bad."""
    usable = cost < jnp.inf
    cost = jnp.maximum(cost, jnp.finfo(cost.dtype).min)
    best = least(cost)

    def by_rank() -> Array:
        rank, count = ranks(cost).astype(cost.dtype), jnp.sum(usable).astype(cost.dtype)
        return lax.rsqrt(rank + 1) if kind == "sqrt_rank" else (count - rank) / len(cost)

    def by_fitness(worst: Array) -> Array:
        # Eighths: the lead cannot overflow, nor its reciprocal be flushed to zero.
        lead = worst / 8 - best / 8
        return jnp.where(lead > 0, (worst / 8 - cost / 8) / jnp.where(lead > 0, lead, 1), 1)

    if kind == "fitness":
        worst = -least(jnp.where(usable, -cost, jnp.inf))
        # The costs of infeasible points have an order but no scale.
        weights = branch(worst >= infeasible_floor(cost.dtype), by_rank, lambda: by_fitness(worst))
    else:
        weights = by_rank()
    return compute_once(jnp.where(best < jnp.inf, jnp.where(usable, weights, 0), 1))


def _spin(cost: ArrayLike, kind: str, pointers: Array) -> Array:
    """Who lies under each of `pointers`, which are in (0, 1)."""
    ends = rising_total(_weights(not_nan(cost), kind))
    return search_sorted(ends, pointers.astype(ends.dtype) * ends[-1])


@_checked
def roulette(key: Key, cost: ArrayLike, count: int, *, weights: str = "fitness") -> Array:
    """`count` independent draws, each individual in proportion to its weight.

    `weights` is "fitness" (how far below the worst cost it lies; uniform if all are equal, and
    by rank while any is infeasible), "rank" (n for the best down to 1) or "sqrt_rank"
    (1 / sqrt(rank)). NaN and +inf are drawn only if nothing else is there.

    >>> jnp.bincount(roulette(0, jnp.array([-3.0, 0.0, 5.0]), 1300), length=3).tolist()[2]
    0
    """
    return _spin(cost, weights, random.uniform(key, (count,), np.float32))


@_checked
def stochastic_universal_sampling(
    key: Key, cost: ArrayLike, count: int, *, weights: str = "fitness"
) -> Array:
    """`roulette` with one spin and `count` evenly spaced pointers (Baker, 1987).

    Everyone is drawn within one of their expected number of times, in random order.

    >>> sorted(stochastic_universal_sampling(0, jnp.array([0.0, 2.0, 3.0]), 4).tolist())
    [0, 0, 0, 1]
    """
    words = random.bits(key, (count + 1,))
    offset = random.to_unit(words[0], np.float32)
    return _spin(cost, weights, (ranks(words[1:]).astype(np.float32) + offset) / count)
