"""Shapes without values, remembered: working them out takes longer than a short search."""

import itertools
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxevo.fast.cache import remembered
from jaxevo.fast.layouts import settled_as, settled_layout
from jaxevo.fast.persistent import persistent
from jaxevo.types import Args, PyTree

#: A tree's structure, the kind of each leaf, and JAX's settings.
Signature = tuple[PyTree, Args, object]


def signature(tree: PyTree) -> Signature:
    """All about `tree`, and JAX's settings, that a trace can depend on. It is hashable."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(_kind, leaves)), (repr(jax.config.values), settled_layout())


def _kind(leaf: PyTree) -> Args:
    if isinstance(leaf, np.ndarray | np.generic):  # the usual case, and far quicker
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def stand_in(signature: Signature, shardings: Args = ()) -> PyTree:
    """A tree of shapes with that `signature`, and with any `shardings` of its leaves."""
    structure, kinds, _ = signature
    return structure.unflatten(
        jax.ShapeDtypeStruct(shape, dtype, weak_type=weak, sharding=sharding)
        for (shape, dtype, weak), sharding in itertools.zip_longest(kinds, shardings)
    )


@remembered(256)
@persistent
def _shapes_for(function: Callable[..., PyTree], signature: Signature) -> PyTree:
    with settled_as(settled_layout()):
        return jax.eval_shape(function, *stand_in(signature))


def shapes_of(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`jax.eval_shape`, for a `function` that closes over nothing."""
    return _shapes_for(function, signature(args))


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def stacked_shapes(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), tree)
