"""Shapes without values, remembered: working them out takes longer than a short search."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxevo.fast.layouts import settled_as, settled_layout


def signature(tree: Any) -> tuple[Any, ...]:
    """All about `tree`, and JAX's settings, that a trace can depend on. It is hashable."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(_kind, leaves)), (repr(jax.config.values), settled_layout())


def _kind(leaf: Any) -> tuple[Any, ...]:
    if isinstance(leaf, np.ndarray | np.generic):  # the usual case, and far quicker
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def stand_in(signature: tuple[Any, ...]) -> Any:
    """A tree of shapes with that `signature`."""
    structure, kinds, _ = signature
    return structure.unflatten(
        jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds
    )


@functools.lru_cache(maxsize=256)
def _shapes_for(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    with settled_as(settled_layout()):
        return jax.eval_shape(function, *stand_in(signature))


def shapes_of(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.eval_shape`, for a `function` that closes over nothing."""
    return _shapes_for(function, signature(args))


def size_in_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
