"""Crossovers that exchange whole genes, and bit flips.

With a `Bits` space the genomes are packed words. With a `Box`, or no space, every element is a
gene, so the crossovers work on arrays of any type.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo.fast.fusion import compute_once
from jaxevo.ops._common import same_shape
from jaxevo.ops._rare import rare_bits
from jaxevo.ops.mutation import per_gene
from jaxevo.ops.selection import someone_else
from jaxevo.spaces import Bits


def _packed(x: Array, space: Any, user: str) -> bool:
    if isinstance(space, Bits) and (x.dtype != np.uint32 or x.shape[-1] != space.words):
        raise ValueError(
            f"{user} got {x.dtype} genomes of shape {x.shape}; pack them with space.pack."
        )
    return isinstance(space, Bits)


def _exchange(mask: Array, a: Array, b: Array) -> tuple[Array, Array]:
    if mask.dtype == bool:
        return jnp.where(mask, b, a), jnp.where(mask, a, b)
    moved = (a ^ b) & mask
    return a ^ moved, b ^ moved


def _at_points(
    key: random.Key, a: ArrayLike, b: ArrayLike, space: Any, points: int
) -> tuple[Array, Array]:
    a, b = same_shape(jnp.asarray(a), jnp.asarray(b))
    packed = _packed(a, space, "crossover")
    genes = space.size if packed else a.shape[-1]
    words = random.bits(key, (points, *a.shape[:-1]))
    first = compute_once(random.to_below(words[0], max(genes - 1, 1)))

    def before(cut: Array) -> Array:
        if packed:
            return space.prefix(cut + 1)
        return lax.broadcasted_iota(np.int32, a.shape, a.ndim - 1) <= cut[..., None]

    # The genes from the first cut to the second, or to the end, change places.
    if points == 2 and genes > 2:
        moved = before(first) ^ before(someone_else(words[1], first, genes - 1))
    else:
        moved = space.repair(~before(first)) if packed else ~before(first)
    return _exchange(compute_once(moved), a, b)


def one_point(
    key: random.Key, a: ArrayLike, b: ArrayLike, space: Any = None
) -> tuple[Array, Array]:
    """Exchange the genes after one cut, which falls uniformly between two genes.

    >>> one_point(0, jnp.array([0, 0]), jnp.array([1, 1]))[0].tolist()
    [0, 1]
    """
    return _at_points(key, a, b, space, 1)


def two_point(
    key: random.Key, a: ArrayLike, b: ArrayLike, space: Any = None
) -> tuple[Array, Array]:
    """Exchange the genes between two different cuts. Two genes allow only one cut.

    >>> two_point(0, jnp.array([0, 0, 0]), jnp.array([1, 1, 1]))[0].tolist()
    [0, 1, 0]
    """
    return _at_points(key, a, b, space, 2)


def uniform_crossover(
    key: random.Key, a: ArrayLike, b: ArrayLike, space: Any = None
) -> tuple[Array, Array]:
    """Exchange each gene on the toss of a coin.

    >>> c, d = uniform_crossover(0, jnp.zeros(3, int), jnp.ones(3, int))
    >>> (c + d).tolist()
    [1, 1, 1]
    """
    a, b = same_shape(jnp.asarray(a), jnp.asarray(b))
    words = random.bits(key, a.shape)
    return _exchange(words if _packed(a, space, "crossover") else random.to_coin(words), a, b)


def bit_flip(key: random.Key, x: ArrayLike, space: Bits, rate: float | None = None) -> Array:
    """Flip each bit of the packed strings `x` with probability `rate`, by default 1/n.

    >>> space = Bits(3)
    >>> space.unpack(bit_flip(0, space.pack([1, 0, 0]), space, rate=1.0)).tolist()
    [0, 1, 1]
    """
    x = jnp.asarray(x)
    if not _packed(x, space, "bit_flip"):
        raise TypeError(f"bit_flip needs Bits or a BitCoded box, but the space is {space!r}.")
    return x ^ rare_bits(key, per_gene(rate, space.size), x, space.size)
