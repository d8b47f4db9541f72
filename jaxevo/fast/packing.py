"""A loop whose small values travel in one array.

Side by side, each counter that a loop carries is a launch to update and often another to copy.
Joined, they are all one launch.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast.lookahead import loop_ahead
from jaxevo.types import Args, PyTree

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


class _Packer:
    """For trees of one form."""

    def __init__(self, tree: PyTree) -> None:
        self._models, self._structure = jax.tree.flatten(jax.eval_shape(lambda: tree))
        self._words = [_word_of(model) for model in self._models]

    def packed(self, tree: PyTree) -> Packed:
        leaves = list(zip(jax.tree.leaves(tree), self._words, strict=True))
        joined = {
            word.name: jnp.concatenate([_recast(a, word).ravel() for a, w in leaves if w is word])
            for word in dict.fromkeys(self._words)
            if word is not None
        }
        return joined, [leaf for leaf, word in leaves if word is None]

    def unpacked(self, packed: Packed) -> PyTree:
        joined, leaves, rest, used = packed[0], [], iter(packed[1]), dict.fromkeys(packed[0], 0)
        for model, word in zip(self._models, self._words, strict=True):
            if word is None:
                leaves.append(next(rest))
                continue
            start, used[word.name] = used[word.name], used[word.name] + model.size
            part = lax.slice_in_dim(joined[word.name], start, used[word.name])
            leaves.append(_recast(part.reshape(model.shape), model.dtype))
        return jax.tree.unflatten(self._structure, leaves)


def packed_loop(turns: int, body: Callable[..., Args], *trees: PyTree) -> Args:
    """`trees = body(number, *trees)`, for some `turns`. Each tree travels in arrays of its own."""
    packers = [_Packer(tree) for tree in trees]

    def turn(number: Array, carry: list[Packed]) -> list[Packed]:
        return list(
            map(_Packer.packed, packers, body(number, *map(_Packer.unpacked, packers, carry)))
        )

    last = loop_ahead(turns, turn, list(map(_Packer.packed, packers, trees)))
    return tuple(map(_Packer.unpacked, packers, last))
