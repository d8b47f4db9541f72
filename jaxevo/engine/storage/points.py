"""Every point that a search evaluated, as a result holds them."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxevo.engine.storage.trees import blank
from jaxevo.spaces.options import opened
from jaxevo.types import Args, PyTree


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """A row for each counted evaluation, in order, along the first axis after the runs.

    There are `max_evals` rows. Those beyond `evals` hold NaN, or 0 in a type that has no NaN.
    """

    x: PyTree
    fun: Array
    violation: Array

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> PyTree:
            """As in a `Result`, `x` gives a choice's Python options only when it is read."""
            value = object.__getattribute__(self, name)
            return opened(value) if name == "x" else value

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, PyTree]], None]:
        return [(jax.tree_util.GetAttrKey(name), part) for name, part in vars(self).items()], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Args) -> "Points":
        return cls(*parts)


def resized(array: np.ndarray, rows: int) -> np.ndarray:
    """An `array` with some rows for each run, cut or filled up to so many."""
    more = len(array), max(rows - array.shape[1], 0), *array.shape[2:]
    return np.concatenate([array[:, :rows], blank(more, array.dtype)], axis=1)


def without(points: Points, firsts: np.ndarray, dropped: list[np.ndarray]) -> Points:
    """Each run's last rows begin at one of `firsts`. Take out those of them that are `dropped`."""

    def closed_up(leaf: np.ndarray) -> np.ndarray:
        leaf = np.array(leaf)
        for own, first, drops in zip(leaf, firsts, dropped, strict=True):
            last = own[first : first + len(drops)]
            last[:] = resized(last[~drops][None], len(last))[0]
        return leaf

    return jax.tree.map(closed_up, points)
