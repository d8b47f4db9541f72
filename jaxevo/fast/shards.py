"""Running inside the user's `shard_map`."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

import jax
from jax import Array, lax

from jaxevo.types import PyTree

T = TypeVar("T")


def without_shard_types() -> AbstractContextManager[None]:
    """A context in which JAX does not track which values differ from shard to shard.

    With those types, each loop would have to say of every counter that it starts at zero and
    comes to differ. No search talks to another shard, so nothing is lost.
    """
    if not jax.config.values["check_vma"]:
        return nullcontext()
    from jax._src.config import _check_vma  # the switch has no public context

    return _check_vma(False)


def _varying_axes(leaf: Array) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def untyped(leaf: Array) -> Array:
    """`leaf` without its shard type, which any operation drops while none are tracked."""
    return lax.squeeze(lax.broadcast(leaf, (1,)), (0,)) if _varying_axes(leaf) else leaf


def on_each_shard(function: Callable[..., T]) -> Callable[..., T]:
    """A jitted `function`, whose outputs differ between shards wherever any input does."""

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        if not jax.config.values["check_vma"]:
            return function(*args)
        axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(args)))
        with without_shard_types():
            found = function(*jax.tree.map(untyped, args))
        return jax.tree.map(
            lambda leaf: lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying"), found
        )

    return call
