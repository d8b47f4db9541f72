"""Small pieces that operators share."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxevo.spaces import Reals


def floats(x: ArrayLike) -> Array:
    """`x` as an array of floats."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def parents(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """Two real genomes, or two batches of them, of one shape."""
    a, b = floats(a), floats(b)
    if a.shape != b.shape or a.ndim == 0:
        raise ValueError(f"The parents have shapes {a.shape} and {b.shape}; both must be (..., n).")
    return a, b


def like(value: ArrayLike, x: Array) -> Array:
    """`value` with the shape and dtype of `x`."""
    return jnp.broadcast_to(jnp.asarray(value, x.dtype), x.shape)


def reals(space: Any, user: str) -> Reals:
    """The real genes of `space`, which `user` cannot do without."""
    genes = getattr(space, "genes", None)
    if not isinstance(genes, Reals):
        raise TypeError(f"{user} needs a Box of real variables, but the space is {space!r}.")
    return genes


def inside(x: Array, space: Any, user: str) -> Array:
    """`x` clipped to `space`, if there is one."""
    return x if space is None else reals(space, user).clip(x).astype(x.dtype)


def not_nan(cost: ArrayLike) -> Array:
    """Costs with NaN ranked last."""
    cost = floats(cost)
    return jnp.where(jnp.isnan(cost), jnp.inf, cost)
