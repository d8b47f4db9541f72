"""Small pieces that operators share."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxevo.fast.layouts import as_asked
from jaxevo.spaces import Bits, Box, Permutation, Reals
from jaxevo.types import Cost, Genomes

T = TypeVar("T")


#: What real operators take as their space.
RealSpace = Box | Reals


class Population(NamedTuple):
    """Genomes and their costs; or one genome and its cost."""

    x: Genomes
    cost: Cost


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


def reals(space: object, user: str) -> Reals:
    """The real genes of `space`, which `user` cannot do without."""
    genes = getattr(space, "genes", None)
    if isinstance(genes, Bits):
        raise TypeError(
            f"{user} needs a Box that is searched as real numbers, but here the genomes are "
            "strings of bits, as they always are in MCPC and on a BitCoded box; use an algorithm "
            "on the reals, or operators for bits, such as one_point and bit_flip."
        )
    if not isinstance(genes, Reals):
        raise TypeError(f"{user} needs a Box of real variables, but the space is {space!r}.")
    return genes


def inside(x: Array, space: object, user: str) -> Array:
    """`x` clipped to `space`, if there is one."""
    if space is None:
        return x
    genes = reals(space, user)
    if genes.size not in (1, x.shape[-1]):
        raise ValueError(
            f"{user} got genomes of {x.shape[-1]} genes, but space has {genes.size}; match them."
        )
    return genes.clip(x).astype(x.dtype)


def not_nan(cost: ArrayLike) -> Array:
    """Costs with NaN ranked last."""
    cost = floats(cost)
    return jnp.where(jnp.isnan(cost), jnp.inf, cost)


def checked(name: str, result: Array, like: Array | np.ndarray) -> Array:
    """What the operator `name` returned, which must be shaped like `like`."""
    if getattr(result, "shape", None) != like.shape:
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"{name} returned {found}; it must return shape {like.shape}.")
    return result.astype(like.dtype)


def orders(x: ArrayLike, space: object, user: str) -> Array:
    """Permutations along the last axis."""
    x = jnp.asarray(x)
    if not (space is None or isinstance(space, Permutation)):
        raise TypeError(f"{user} needs a Permutation, but the space is {space!r}.")
    if x.dtype.kind not in "iu" or x.ndim == 0 or (space and x.shape[-1] != space.size):
        raise ValueError(
            f"{user} got {x.dtype} of shape {x.shape}; give permutations of 0 to n - 1."
        )
    return x.astype(np.int32)


def is_packed(x: Array, space: object, user: str) -> bool:
    if isinstance(space, Permutation):
        raise TypeError(
            f"This {user} would break a permutation; use order_crossover or edge_crossover, and "
            "inversion_mutation, swap_mutation or insertion_mutation."
        )
    if isinstance(space, Bits) and (x.dtype != np.uint32 or x.shape[-1] != space.words):
        raise ValueError(
            f"{user} got {x.dtype} genomes of shape {x.shape}; pack them with space.pack."
        )
    return isinstance(space, Bits)


def couple(pair: ArrayLike, cost: ArrayLike) -> Population:
    """Two real genomes and their costs, as a user gave them."""
    pair, cost = floats(pair), floats(cost)
    if pair.ndim != 2 or len(pair) != 2:
        raise ValueError(
            f"pair has shape {pair.shape}; give two genomes, (2, n), and use jax.vmap for more."
        )
    if cost.shape != (2,):
        raise ValueError(
            f"cost has shape {cost.shape}; give the value of each of pair, shape (2,)."
        )
    return Population(pair, cost.astype(pair.dtype))


def values_at(fun: Callable[[Array], ArrayLike], x: Genomes) -> Cost:
    """The user's `fun` of each row of `x`."""
    if not callable(fun):
        raise TypeError(f"fun={fun!r} must be a function of one genome.")
    with as_asked():
        values = jax.vmap(lambda row: jnp.asarray(fun(row)))(x)
    if values.size != len(x):
        raise ValueError(f"fun returned shape {values.shape[1:]}; it must return one number.")
    return values.reshape(len(x)).astype(x.dtype)
