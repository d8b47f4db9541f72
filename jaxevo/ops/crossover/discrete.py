"""Crossovers that exchange whole genes.

With a `Bits` space the genomes are packed words. With a `Box`, or no space, every element is a
gene, so the crossovers work on arrays of any type.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo.fast import compute_once
from jaxevo.ops._common import is_packed, same_shape
from jaxevo.ops.selection.mating import someone_else
from jaxevo.spaces import Bits, Reals, Space
from jaxevo.types import Key


def _exchange(mask: Array, a: Array, b: Array) -> tuple[Array, Array]:
    if mask.dtype == bool:
        return jnp.where(mask, b, a), jnp.where(mask, a, b)
    moved = (a ^ b) & mask
    return a ^ moved, b ^ moved


def _at_points(
    key: Key, a: ArrayLike, b: ArrayLike, space: Space | Reals | None, points: int
) -> tuple[Array, Array]:
    a, b = same_shape(jnp.asarray(a), jnp.asarray(b))
    bits = space if is_packed(a, space, "crossover") and isinstance(space, Bits) else None
    genes = bits.size if bits else a.shape[-1]
    words = random.bits(key, (points, *a.shape[:-1]))
    first = compute_once(random.to_below(words[0], max(genes - 1, 1)))

    def before(cut: Array) -> Array:
        if bits:
            return bits.prefix(cut + 1)
        return lax.broadcasted_iota(np.int32, a.shape, a.ndim - 1) <= cut[..., None]

    # The genes from the first cut to the second, or to the end, change places.
    if points == 2 and genes > 2:
        moved = before(first) ^ before(someone_else(words[1], first, genes - 1))
    else:
        moved = bits.repair(~before(first)) if bits else ~before(first)
    return _exchange(compute_once(moved), a, b)


def one_point(
    key: Key, a: ArrayLike, b: ArrayLike, space: Space | Reals | None = None
) -> tuple[Array, Array]:
    """Exchange the genes after one cut, which falls uniformly between two genes.

    >>> one_point(0, jnp.array([0, 0]), jnp.array([1, 1]))[0].tolist()
    [0, 1]
    """
    return _at_points(key, a, b, space, 1)


def two_point(
    key: Key, a: ArrayLike, b: ArrayLike, space: Space | Reals | None = None
) -> tuple[Array, Array]:
    """Exchange the genes between two different cuts. Two genes allow only one cut.

    >>> two_point(0, jnp.array([0, 0, 0]), jnp.array([1, 1, 1]))[0].tolist()
    [0, 1, 0]
    """
    return _at_points(key, a, b, space, 2)


def uniform_crossover(
    key: Key, a: ArrayLike, b: ArrayLike, space: Space | Reals | None = None
) -> tuple[Array, Array]:
    """Exchange each gene on the toss of a coin.

    >>> c, d = uniform_crossover(0, jnp.zeros(3, int), jnp.ones(3, int))
    >>> (c + d).tolist()
    [1, 1, 1]
    """
    a, b = same_shape(jnp.asarray(a), jnp.asarray(b))
    words = random.bits(key, a.shape)
    return _exchange(words if is_packed(a, space, "crossover") else random.to_coin(words), a, b)
