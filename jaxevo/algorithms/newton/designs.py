"""Points that teach a quadratic model most. Each has a number, and there is one for any number.

The numbers go in laps over the variables. The first two laps give the two sides of each; later
ones, which only many workers reach, are scattered in size so that no two are alike.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms.newton.arrays import dot, finite
from jaxevo.algorithms.newton.differences import both_sides
from jaxevo.fast import take
from jaxevo.spaces import Reals

_GOLDEN = 0.618  # its multiples spread most evenly over the unit interval
_SCATTER = 1.4  # the logarithm of the largest factor


def _sizes(lap: Array, dtype: np.dtype) -> Array:
    share = (lap.astype(dtype) * _GOLDEN) % 1
    return jnp.where(lap > 1, jnp.exp(_SCATTER * (2 * share - 1)), 1)[:, None]


def on_the_axes(genes: Reals, x: Array, step: Array, numbers: Array) -> Array:
    """Number -1 is `x`. After two laps, a point moves two variables."""
    (lap, own), variables = jnp.divmod(numbers, genes.size), lax.iota(np.int32, genes.size)[None]
    partner = (own + jnp.maximum(lap - 1, 0)) % genes.size
    moved = ((variables == own[:, None]) | (variables == partner[:, None])) & (lap >= 0)[:, None]
    steps = take(both_sides(genes, x, step), lap % 2) * _sizes(lap, x.dtype)
    return x[None] + jnp.where(moved, steps, 0)


def around_a_step(z: Array, spread: Array, numbers: Array, turn: Array) -> Array:
    """At right angles around the end of the step `z`, in directions that change with the `turn`."""
    (lap, own), identity = jnp.divmod(numbers, len(z)), jnp.eye(len(z), dtype=z.dtype)
    # Householder's reflection takes one axis to the step.
    axis = take(identity, turn % len(z))
    normal = finite(z * lax.rsqrt(dot(z, z))) + jnp.where(dot(z, axis) > 0, axis, -axis)
    axes = identity - normal[:, None] * (2 * normal / dot(normal, normal))[None]
    sides = jnp.where((lap + own + turn) % 2 == 0, spread, -spread)
    return _sizes(lap, z.dtype) * (z[None] + take(axes, (own + turn) % len(z)) * sides[:, None])
