"""Crossovers whose children lie on the line through the parents."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core.settings import keywords, non_negative
from jaxevo.fast import compute_once
from jaxevo.ops._common import RealSpace, inside, like, parents, reals
from jaxevo.ops.mutation.real import bga_size
from jaxevo.types import Key, Scalar


def _weighted(
    weight: Scalar, a: Array, b: Array, space: RealSpace | None, user: str
) -> tuple[Array, Array]:
    step = weight * (a - b)
    return inside(b + step, space, user), inside(a - step, space, user)


@keywords(ratio=non_negative)
def heuristic_crossover(
    key: Key, a: ArrayLike, b: ArrayLike, space: RealSpace | None = None, *, ratio: float = 1.2
) -> tuple[Array, Array]:
    """The children b + ratio (a - b) and a + ratio (b - a), clipped to `space`. Nothing is random.

    >>> heuristic_crossover(0, [1.0], [0.0], ratio=1.5)[0].tolist()
    [1.5]
    """
    return _weighted(ratio, *parents(a, b), space, "heuristic_crossover")


def arithmetic_crossover(
    key: Key, a: ArrayLike, b: ArrayLike, space: RealSpace | None = None
) -> tuple[Array, Array]:
    """The children w a + (1 - w) b and w b + (1 - w) a, with one uniform w for each pair.

    >>> c, d = arithmetic_crossover(0, [0.0], [4.0])
    >>> (c + d).tolist()
    [4.0]
    """
    a, b = parents(a, b)
    weight = random.uniform(key, (*a.shape[:-1], 1), a.dtype)
    return _weighted(weight, a, b, space, "arithmetic_crossover")


@keywords(scale=non_negative)
def linear_bga(
    key: Key, a: ArrayLike, b: ArrayLike, space: RealSpace, *, scale: float = 0.5
) -> tuple[Array, Array]:
    """The breeder GA's line recombination (Mühlenbein and Schlierkamp-Voosen, 1993).

    Each child is a -+ r g (b - a) / ||b - a||, clipped to `space`. It steps away from b, the
    worse parent, nine times in ten. r is `scale` times each range, and g is the step size of
    `bga_mutation`.

    >>> from jaxevo import Box
    >>> linear_bga(0, [1.0, 1.0], [1.0, 1.0], Box(0, 2, shape=2))[0].tolist()
    [1.0, 1.0]
    """
    a, b = parents(a, b)
    genes, words = reals(space, "linear_bga"), random.bits(key, (3, 2, *a.shape[:-1], 1))
    size = bga_size(words[0], words[1], a.dtype)
    squared = jnp.sum((b - a) ** 2, axis=-1, keepdims=True)
    apart = squared > 0
    per_length = jnp.where(apart, 1 / jnp.sqrt(jnp.where(apart, squared, 1)), 0)
    steps = compute_once(
        jnp.where(random.to_unit(words[2], a.dtype) < 0.9, -size, size) * per_length[None]
    )
    c, d = (genes.clip(a + step * like(scale * genes.width, a) * (b - a)) for step in steps)
    return c, d
