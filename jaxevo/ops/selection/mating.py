"""Choosing one couple."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core.settings import keywords, positive_whole
from jaxevo.fast import compute_once, index_of_max, take
from jaxevo.fast.kernel_rules import sums_by_row
from jaxevo.ops._common import floats
from jaxevo.types import Key


def someone_else(words: Array, first: Array, population: int) -> Array:
    """For each word, a uniform index other than `first`."""
    other = random.to_below(words, population - 1)
    return other + (other >= first).astype(other.dtype)


def two_members(key: Key, population: int) -> Array:
    """Two different indices."""
    words = random.bits(key, (2,))
    first = random.to_below(words[0], population)
    return jnp.stack([first, someone_else(words[1], first, population)])


def _assortative(key: Key, x: Array, candidates: int, sign: int) -> tuple[Array, Array]:
    words = random.bits(key, (1 + candidates,))
    first = random.to_below(words[0], len(x))
    others = compute_once(someone_else(words[1:], first, len(x)))
    own = take(x, first)
    distance = sums_by_row(lambda other: (other - own) ** 2, take(x, others))
    return first, take(others, index_of_max(sign * distance))


@keywords(candidates=positive_whole)
def negative_assortative_mating(
    key: Key, x: ArrayLike, *, candidates: int = 25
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
    key: Key, x: ArrayLike, *, candidates: int = 25
) -> tuple[Array, Array]:
    """A random individual and, as its mate, the nearest of `candidates` random others.

    >>> first, mate = positive_assortative_mating(0, jnp.arange(5.0)[:, None])
    >>> int(first), int(mate)
    (4, 3)
    """
    return _assortative(key, floats(x), candidates, -1)
