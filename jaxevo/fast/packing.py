"""Many small arrays as one.

Side by side, each counter that a loop carries is a launch to update and often another to copy.
From Python, each argument and result of a call costs microseconds. In turn, each array that a
tile holds is three more loops to compile. Joined, they count as one.
"""

import dataclasses
import math
import weakref
from collections.abc import Callable
from types import ModuleType
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast.fusion import unforeseeably_true
from jaxevo.fast.lookahead import loop_ahead
from jaxevo.types import AnyArray, Args, PyTree

T = TypeVar("T")

_SMALL = 256  # elements, for what a loop carries


def _in_words(dtype: np.dtype) -> str | None:
    """The type of the array that a small leaf travels in, if it joins one.

    A float64 keeps its own, since a TPU cannot view one as an integer.
    """
    if dtype in (bool, np.int32, np.uint32, np.float32):
        return "uint32"
    return "float64" if dtype == np.float64 else None


def _in_own_type(dtype: np.dtype) -> str | None:
    return _in_words(dtype) and dtype.name


def _recast(array: AnyArray, dtype: np.dtype) -> AnyArray:
    if array.dtype == dtype or np.dtype(bool) in (array.dtype, dtype):
        return array.astype(dtype)
    is_on_host = isinstance(array, np.ndarray)
    return array.view(dtype) if is_on_host else lax.bitcast_convert_type(array, dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class _Form:
    """What a `Packed` holds. Equal ones are one object, which is quick to compare."""

    structure: PyTree
    leaves: tuple[tuple[tuple[int, ...], np.dtype, str | None], ...]  # shape, dtype and word

    def __reduce__(self) -> tuple[object, ...]:
        return _form, (self.structure, self.leaves)


_forms = weakref.WeakValueDictionary[object, _Form]()


def _form(structure: PyTree, leaves: PyTree) -> _Form:
    """It is the same object for as long as any program holds it."""
    return _forms.setdefault((structure, leaves), _Form(structure, leaves))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    """A pytree whose small leaves are joined by type."""

    joined: dict[str, AnyArray]
    large: list[AnyArray]
    form: _Form = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: T, largest: int, xp: ModuleType = jnp) -> "Packed[T]":
        """Leaves of up to `largest` elements are small. If `xp` is NumPy, nothing is compiled."""
        return cls._of(tree, largest, _in_words, xp, axes=0)

    @classmethod
    def for_a_slot(cls, tree: T) -> "Packed[T]":
        """Of a tile in turn. Each change of type would be another loop to compile."""
        return cls._of(tree, _SMALL, _in_own_type, jnp, axes=0)

    @classmethod
    def for_a_tile(cls, rows: T) -> "Packed[T]":
        """`for_a_slot` of each of some `rows`, on the host."""
        return cls._of(rows, _SMALL, _in_own_type, np, axes=1)

    @classmethod
    def _of(
        cls, tree: T, largest: int, word_of: Callable[..., str | None], xp: ModuleType, axes: int
    ) -> "Packed[T]":
        leaves, structure = jax.tree.flatten(tree)
        kinds = [(np.shape(leaf)[axes:], jax.typeof(leaf).dtype) for leaf in leaves]
        kinds_and_words = tuple(
            (shape, dtype, word_of(dtype) if 0 < math.prod(shape) <= largest else None)
            for shape, dtype in kinds
        )
        parts: dict[str | None, list[AnyArray]] = {}
        for leaf, (_, dtype, word) in zip(leaves, kinds_and_words, strict=True):
            if word is not None:
                leaf = _recast(xp.asarray(leaf, dtype), np.dtype(word))
                leaf = leaf.reshape(*leaf.shape[:axes], -1)
            parts.setdefault(word, []).append(leaf)
        joined = {word: xp.concatenate(own, axis=-1) for word, own in parts.items() if word}
        return cls(joined, parts.get(None, []), _form(structure, kinds_and_words))

    def opened(self) -> T:
        leaves, large, used = list[AnyArray](), iter(self.large), dict.fromkeys(self.joined, 0)
        for shape, dtype, word in self.form.leaves:
            if word is None:
                leaves.append(next(large))
                continue
            start, used[word] = used[word], used[word] + math.prod(shape)
            own = self.joined[word][..., start : used[word]]
            leaves.append(_recast(own.reshape((*own.shape[:-1], *shape)), dtype))
        return jax.tree.unflatten(self.form.structure, leaves)

    def opened_on_host(self) -> T:
        """With NumPy arrays for the small leaves. It compiles nothing."""
        return dataclasses.replace(self, joined=jax.device_get(self.joined)).opened()


def _opened_at_once(packed: Packed[T]) -> T:
    """XLA gives each bare slice a launch, but joins those of one shape behind a shared select."""
    joined = jax.tree.map(lambda words: jnp.where(unforeseeably_true(), words, 0), packed.joined)
    return dataclasses.replace(packed, joined=joined).opened()


def packed_loop(turns: int, body: Callable[..., Args], *trees: PyTree) -> Args:
    """`trees = body(number, *trees)`, for some `turns`. Each tree travels in arrays of its own."""

    def turn(number: Array, carry: list[Packed]) -> list[Packed]:
        return [Packed.of(tree, _SMALL) for tree in body(number, *map(Packed.opened, carry))]

    last = loop_ahead(turns, turn, [Packed.of(tree, _SMALL) for tree in trees])
    return tuple(map(_opened_at_once, last))
