"""Mutation of permutations. Each move picks two different places, all pairs alike."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo.fast import compute_once
from jaxevo.fast.indexing import take_at
from jaxevo.ops._common import orders
from jaxevo.ops.mutation.real import per_gene
from jaxevo.ops.selection.mating import someone_else
from jaxevo.spaces import Permutation
from jaxevo.types import Key, Scalar

Source = Callable[[Array, Array, Array], Array]  # where place k reads from, in the move (i, j)


def _moved(key: Key, x: Array, rate: Scalar | None, source: Source) -> Array:
    rows = x.reshape(-1, n := x.shape[-1])
    words, chance = random.bits(key, (3, len(rows), 1)), n * per_gene(rate, n)
    i = random.to_below(words[0], n)
    moves = (random.to_unit(words[2], np.float32) < jnp.float32(chance)) & (n > 1)
    i, j = compute_once((i, jnp.where(moves, someone_else(words[1], i, max(n, 2)), i)))
    row, k = (lax.broadcasted_iota(np.int32, rows.shape, axis) for axis in (0, 1))
    return take_at(rows, (row, source(k, i, j))).reshape(x.shape)


def _is_between(k: Array, i: Array, j: Array) -> Array:
    return (jnp.minimum(i, j) <= k) & (k <= jnp.maximum(i, j))


def inversion_mutation(
    key: Key, x: ArrayLike, space: Permutation | None = None, rate: Scalar | None = None
) -> Array:
    """Reverse a stretch of each permutation. On a tour this is the 2-opt move.

    A permutation of n gets one move with probability n times `rate`; by default, always.

    >>> inversion_mutation(0, jnp.arange(2)).tolist()
    [1, 0]
    """
    x = orders(x, space, "inversion_mutation")
    return _moved(key, x, rate, lambda k, i, j: jnp.where(_is_between(k, i, j), i + j - k, k))


def swap_mutation(
    key: Key, x: ArrayLike, space: Permutation | None = None, rate: Scalar | None = None
) -> Array:
    """Exchange two items, which leaves all others in their places. `rate` is as for an inversion.

    >>> int(jnp.sum(swap_mutation(0, jnp.arange(9)) != jnp.arange(9)))
    2
    """
    x = orders(x, space, "swap_mutation")
    return _moved(key, x, rate, lambda k, i, j: jnp.where((k == i) | (k == j), i + j - k, k))


def insertion_mutation(
    key: Key, x: ArrayLike, space: Permutation | None = None, rate: Scalar | None = None
) -> Array:
    """Move one item elsewhere, which keeps the others' order. `rate` is as for an inversion.

    >>> sorted(insertion_mutation(0, jnp.arange(4)).tolist())
    [0, 1, 2, 3]
    """

    def source(k: Array, i: Array, j: Array) -> Array:
        return jnp.where(k == j, i, jnp.where(_is_between(k, i, j), k + jnp.sign(j - i), k))

    return _moved(key, orders(x, space, "insertion_mutation"), rate, source)
