"""A smooth map from the whole line onto each variable's range.

It is the identity in the middle, a parabola that touches the bound within a margin of it, and
mirrored beyond. An optimum on a bound becomes an ordinary smooth one, so a search needs no repair.
"""

import jax.numpy as jnp
from jax import Array

from jaxevo.ops._common import like
from jaxevo.spaces import Reals


def _ends(genes: Reals, x: Array) -> tuple[Array, Array, Array]:
    return like(genes.lower, x), like(genes.upper, x), like(genes.width / 20, x)


def fold(genes: Reals, u: Array) -> Array:
    lower, upper, margin = _ends(genes, u)
    bottom, top = lower - margin, upper + margin
    u = jnp.where(u < bottom, bottom + (bottom - u), u)
    u = jnp.where(u > top, top - (u - top), u)
    curve = jnp.where(margin > 0, 0.25 / margin, 0)
    x = jnp.where(u < lower + margin, lower + curve * (u - bottom) * (u - bottom), u)
    return jnp.where(u > upper - margin, upper - curve * (top - u) * (top - u), x)


def unfold(genes: Reals, x: Array) -> Array:
    """A point that `fold` maps to `x`, or to the nearest point inside."""
    x, (lower, upper, margin) = genes.clip(x), _ends(genes, x)
    root = 2 * jnp.sqrt(margin)
    u = jnp.where(x < lower + margin, lower - margin + root * jnp.sqrt(x - lower), x)
    return jnp.where(x > upper - margin, upper + margin - root * jnp.sqrt(upper - x), u)
