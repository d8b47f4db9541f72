"""Small pieces that operators share."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo.spaces import Reals

T = TypeVar("T")


class Population(NamedTuple):
    """Genomes and their costs; or one genome and its cost."""

    x: Array
    cost: Array


def joined(first: T, second: T) -> T:
    """The rows of two pytrees, one after the other."""
    return jax.tree.map(lambda *pair: jnp.concatenate(pair), first, second)


def floats(x: ArrayLike) -> Array:
    """`x` as an array of floats."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def parents(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """Two real genomes, or two batches of them, of one shape."""
    return same_shape(floats(a), floats(b))


def same_shape(a: Array, b: Array) -> tuple[Array, Array]:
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


def checked(name: str, result: Any, like: Array) -> Array:
    """What the operator `name` returned, which must be shaped like `like`."""
    if getattr(result, "shape", None) != like.shape:
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"{name} returned {found}; it must return shape {like.shape}.")
    return result.astype(like.dtype)


def cross(crossover: Any, key: Array, a: Array, b: Array, genes: Any) -> tuple[Array, Array]:
    """The two children of each pair."""
    children = crossover(key, a, b, genes)
    if not isinstance(children, tuple | list) or len(children) != 2:
        raise ValueError(f"crossover={crossover!r} must return a pair of children, (c, d).")
    c, d = (checked(f"crossover={crossover!r}", child, a) for child in children)
    return c, d


def one_child(crossover: Any, key: Array, a: Array, b: Array, genes: Any) -> Array:
    """Either child of one pair, by a coin. A bit of the key itself saves a round of the cipher."""
    return jnp.where(random.to_coin(random.key_words(key)[0]), *cross(crossover, key, a, b, genes))
