"""Two operations on arrays that every descent uses."""

import jax.numpy as jnp
from jax import Array


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def finite(array: Array) -> Array:
    """`array`, with 0 for whatever is not finite."""
    return jnp.where(jnp.isfinite(array), array, 0)
