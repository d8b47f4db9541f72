"""Crossovers that draw each gene uniformly from an interval around the parents."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core.settings import keywords, non_negative
from jaxevo.ops._common import RealSpace, inside, parents
from jaxevo.types import Key


def _shares(key: Key, a: Array) -> list[Array]:
    """Uniform numbers for each child. They are drawn apart, so an unused child costs nothing."""
    unit = functools.partial(random.to_unit, dtype=a.dtype)
    return [random.draw(key, a.shape, unit, start) for start in (0, a.size)]


def _between(u: Array, low: Array, high: Array, space: RealSpace | None, user: str) -> Array:
    """Uniform on the part of [low, high] that lies in `space`."""
    low, high = inside(low, space, user), inside(high, space, user)
    return inside(low + u * (high - low), space, user)


@keywords(alpha=non_negative)
def pbx(
    key: Key, a: ArrayLike, b: ArrayLike, space: RealSpace | None = None, *, alpha: float = 1.0
) -> tuple[Array, Array]:
    """Parent-centric blend crossover, PBX-alpha (Lozano et al., 2004).

    Each gene of the first child is uniform on a +- alpha |a - b|, cut to `space`; the second
    child is centred on b.

    >>> c, d = pbx(0, jnp.zeros(9), jnp.ones(9), alpha=0.25)
    >>> bool(abs(c).max() < 0.25), bool(abs(d - 1).max() < 0.25)
    (True, True)
    """
    a, b = parents(a, b)
    (u, v), reach = _shares(key, a), alpha * jnp.abs(a - b)
    return (
        _between(u, a - reach, a + reach, space, "pbx"),
        _between(v, b - reach, b + reach, space, "pbx"),
    )


@keywords(alpha=non_negative)
def blx(
    key: Key, a: ArrayLike, b: ArrayLike, space: RealSpace | None = None, *, alpha: float = 0.5
) -> tuple[Array, Array]:
    """Blend crossover, BLX-alpha (Eshelman and Schaffer, 1993).

    Each gene of each child is uniform on the parents' interval, widened at both ends by alpha
    times its length and cut to `space`.

    >>> c, d = blx(0, jnp.zeros(9), jnp.ones(9), alpha=0.0)
    >>> bool(jnp.all((0 < c) & (c < 1)))
    True
    """
    a, b = parents(a, b)
    (u, v), reach = _shares(key, a), alpha * jnp.abs(a - b)
    low, high = jnp.minimum(a, b) - reach, jnp.maximum(a, b) + reach
    return _between(u, low, high, space, "blx"), _between(v, low, high, space, "blx")
