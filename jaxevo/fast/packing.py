"""A loop whose small values travel in one array.

Side by side, each counter that a loop carries is a launch to update and often another to copy.
Joined, they are all one launch.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast.lookahead import loop_ahead

T = TypeVar("T")

Packed = tuple[dict[str, Array], list[Array]]  # the joined arrays by type, and the large ones

_SMALL = 256  # elements


def _word_of(leaf: jax.ShapeDtypeStruct) -> np.dtype | None:
    """The type of the array that `leaf` travels in, if it joins one."""
    if 0 < leaf.size <= _SMALL and leaf.dtype in (bool, np.int32, np.uint32, np.float32):
        return np.dtype(np.uint32)
    return np.dtype(np.uint64) if 0 < leaf.size <= _SMALL and leaf.dtype == np.float64 else None


def _recast(array: Array, dtype: np.dtype) -> Array:
    is_flag = np.dtype(bool) in (array.dtype, dtype)
    return array.astype(dtype) if is_flag else lax.bitcast_convert_type(array, dtype)


def packed_loop(turns: int, body: Callable[[Array, T], T], tree: T) -> T:
    """`lax.fori_loop(0, turns, body, tree)`."""
    models, structure = jax.tree.flatten(jax.eval_shape(lambda: tree))
    words = [_word_of(model) for model in models]

    def packed(tree: T) -> Packed:
        leaves = list(zip(jax.tree.leaves(tree), words, strict=True))
        joined = {
            word.name: jnp.concatenate([_recast(a, word).ravel() for a, w in leaves if w is word])
            for word in dict.fromkeys(words)
            if word is not None
        }
        return joined, [leaf for leaf, word in leaves if word is None]

    def unpacked(joined: dict[str, Array], large: list[Array]) -> T:
        leaves, rest, used = [], iter(large), dict.fromkeys(joined, 0)
        for model, word in zip(models, words, strict=True):
            if word is None:
                leaves.append(next(rest))
                continue
            part = lax.slice_in_dim(
                joined[word.name], used[word.name], used[word.name] + model.size
            )
            used[word.name] += model.size
            leaves.append(_recast(part.reshape(model.shape), model.dtype))
        return jax.tree.unflatten(structure, leaves)

    def turn(number: Array, carry: Packed) -> Packed:
        return packed(body(number, unpacked(*carry)))

    return unpacked(*loop_ahead(turns, turn, packed(tree)))
