"""Choosing parents."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxevo import _checks, random
from jaxevo._settings import keywords, positive_whole
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.indexing import take
from jaxevo.fast.kernel import sums_by_row
from jaxevo.fast.ranking import index_of_max, ranks
from jaxevo.ops._common import floats, not_nan


def entrants(key: random.Key, population: int, count: int, size: int, replace: bool) -> Array:
    """Who plays in each of `count` tournaments, as indices of shape (`size`, `count`)."""
    if replace:
        return random.integers(key, (size, count), population)
    words = random.bits(key, (math.ceil(size * count / population), population))
    shuffles = jnp.concatenate([ranks(row) for row in words])
    return compute_once(shuffles[: size * count].reshape(count, size).T)


@keywords(size=positive_whole, replace=_checks.flag)
def tournament(
    key: random.Key, cost: ArrayLike, count: int, *, size: int = 2, replace: bool = True
) -> Array:
    """The winners of `count` tournaments, each among `size` random individuals.

    The lowest cost wins, NaN loses, and the first entrant wins a tie. Without replacement the
    entrants come from successive shuffles, so everyone plays equally often.

    >>> winners = tournament(0, jnp.array([3.0, 1.0, 2.0, 4.0]), 4, replace=False)
    >>> int((winners == 1).sum()), int((winners == 3).sum())
    (2, 0)
    """
    cost = not_nan(cost)
    winners, *rivals = entrants(key, len(cost), count, size, replace)
    for rival in rivals:
        winners = jnp.where(take(cost, rival) < take(cost, winners), rival, winners)
    return compute_once(winners)


def someone_else(words: Array, first: Array, population: int) -> Array:
    """For each word, a uniform index other than `first`."""
    other = random.to_below(words, population - 1)
    return other + (other >= first).astype(other.dtype)


def two_members(key: random.Key, population: int) -> Array:
    """Two different indices."""
    words = random.bits(key, (2,))
    first = random.to_below(words[0], population)
    return jnp.stack([first, someone_else(words[1], first, population)])


def _assortative(key: random.Key, x: Array, candidates: int, sign: int) -> tuple[Array, Array]:
    words = random.bits(key, (1 + candidates,))
    first = random.to_below(words[0], len(x))
    others = compute_once(someone_else(words[1:], first, len(x)))
    own = take(x, first)
    distance = sums_by_row(lambda other: (other - own) ** 2, take(x, others))
    return first, take(others, index_of_max(sign * distance))


@keywords(candidates=positive_whole)
def negative_assortative_mating(
    key: random.Key, x: ArrayLike, *, candidates: int = 25
) -> tuple[Array, Array]:
    """A random individual and, as its mate, the farthest of `candidates` random others.

    The candidates are drawn with replacement; one candidate makes mating random.

    >>> first, mate = negative_assortative_mating(0, jnp.arange(5.0)[:, None])
    >>> int(first), int(mate)
    (4, 0)
    """
    return _assortative(key, floats(x), candidates, 1)


@keywords(candidates=positive_whole)
def positive_assortative_mating(
    key: random.Key, x: ArrayLike, *, candidates: int = 25
) -> tuple[Array, Array]:
    """A random individual and, as its mate, the nearest of `candidates` random others.

    >>> first, mate = positive_assortative_mating(0, jnp.arange(5.0)[:, None])
    >>> int(first), int(mate)
    (4, 3)
    """
    return _assortative(key, floats(x), candidates, -1)
