"""Telling XLA what to store, where it would compute a value again for each use."""

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.jax_internals import VERSION
from jaxevo._core.stated_slopes import in_place_of
from jaxevo.fast.control import one_turn_if
from jaxevo.fast.layouts import SIDE_BY_SIDE, by_layout, current_layout

T = TypeVar("T")

LARGEST_TABLE = 2**17  # numbers
_DROPS_BARRIERS = VERSION < (0, 12)


def unforeseeably_true() -> Array:
    """True, but not so that the compiler can remove a branch on it."""
    return lax.optimization_barrier(jnp.array(True))


def _through_a_loop(tree: T) -> T:
    zeros = functools.partial(jax.tree.map, jnp.zeros_like)
    never_zeroed = functools.partial(one_turn_if, ~unforeseeably_true(), zeros)
    return in_place_of(lambda tree: tree, never_zeroed, tree)


@jax.jit
def _stored(tree: T) -> T:
    # JAX 0.10 drops a barrier before it fuses on CPU, but nothing is fused through a loop,
    # even one that never turns.
    in_turn = _through_a_loop if _DROPS_BARRIERS else lax.optimization_barrier
    return by_layout(in_turn=lambda: in_turn(tree), side_by_side=lambda: tree)


def compute_once(tree: T) -> T:
    """`tree`, computed once and stored, however often it is used.

    In turn, XLA would fuse it into each use, and so run the random generator or a whole
    crossover again. Side by side, arithmetic is cheaper than memory, and XLA weighs the two.

    >>> compute_once(jnp.arange(3) ** 2).tolist()
    [0, 1, 4]
    """
    return tree if current_layout() == SIDE_BY_SIDE else _stored(tree)


@jax.jit
def opaque(tree: T) -> T:
    """`tree`, stored in both layouts, so that XLA neither sees through it nor computes it twice."""
    return by_layout(
        in_turn=lambda: compute_once(tree), side_by_side=lambda: lax.optimization_barrier(tree)
    )


def launch_once(tree: T) -> T:
    """`tree`, stored side by side, where XLA would read its far larger inputs for each use."""
    return by_layout(in_turn=lambda: tree, side_by_side=lambda: lax.optimization_barrier(tree))


def small_table(array: Array) -> Array:
    """An `array` that no run or step changes. Side by side, a small one is stored."""
    return launch_once(jnp.asarray(array)) if array.size <= LARGEST_TABLE else array


@jax.jit
def compute_together(*words: Array) -> Sequence[Array]:
    """`compute_once` for unsigned arrays of one shape, in one loop that shares their common work.

    In turn, XLA gives each array a loop of its own, except for the results of one reduction. So
    this is the maximum of two copies of each.
    """

    def as_a_reduction() -> Sequence[Array]:
        twice = [jnp.broadcast_to(each[..., None], (*each.shape, 2)) for each in words]
        zeros = [np.zeros((), each.dtype) for each in words]
        return lax.reduce(twice, zeros, functools.partial(jax.tree.map, lax.max), [words[0].ndim])

    return compute_once(by_layout(in_turn=as_a_reduction, side_by_side=lambda: list(words)))
