"""Pytrees of rows, and the form in which a file can hold them without pickle."""

import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxevo._core.arrays import is_key, key_as_data
from jaxevo.engine.storage.migrations import came_later
from jaxevo.fast.layouts import IN_TURN, SIDE_BY_SIDE, settled_as, settled_layout
from jaxevo.spaces.options import Options, Picked, from_json
from jaxevo.types import AnyArray, Json, PyTree

T = TypeVar("T")

#: The leaves of some runs' states, under names such as "run/state/cost".
ByPath = dict[str, np.ndarray]


def outline(tree: PyTree, numbers: Iterator[int] | None = None) -> Json:
    """The nesting of `tree` as JSON, with each leaf's number in its place.

    A class of the user's own becomes a dict of its fields. Options that are not plain data are
    left out, so only their index comes back.
    """
    numbers = itertools.count() if numbers is None else numbers
    if tree is None:
        return None
    if isinstance(tree, Picked):
        return {"choice": [tree.options.as_json, next(numbers)]}
    if jax.tree_util.all_leaves([tree]):
        return next(numbers)
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [outline(child, numbers) for child in tree]}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return {"dict": [[_name(path[0]), outline(child, numbers)] for path, child in children]}


def _name(entry: object) -> str | int | float:
    key = getattr(entry, "key", None)
    return (
        key if isinstance(key, str | int | float) else jax.tree_util.keystr((entry,), simple=True)
    )


def filled(shape: Json, leaves: list[PyTree]) -> PyTree:
    """The tree that `outline` described."""
    if not isinstance(shape, dict):
        return None if shape is None else leaves[shape]
    ((kind, children),) = shape.items()
    if kind == "choice":
        options, index = from_json(children[0]), leaves[children[1]]
        return index if options is None else Picked(Options(options), index)
    if kind == "dict":
        return {key: filled(child, leaves) for key, child in children}
    return {"list": list, "tuple": tuple}[kind](filled(child, leaves) for child in children)


def plain(tree: PyTree) -> PyTree:
    """`tree` as a file would give it back: of dicts, lists and tuples only."""
    return filled(outline(tree), jax.tree.leaves(tree))


class Nesting(NamedTuple):
    """What it takes to give a `plain` tree its classes again."""

    structure: PyTree
    outline: Json

    @classmethod
    def of(cls, tree: PyTree) -> "Nesting":
        return cls(jax.tree.structure(tree), outline(tree))

    def around(self, tree: PyTree) -> PyTree:
        numbers = jax.tree.leaves(filled(self.outline, list(range(self.structure.num_leaves))))
        leaves = dict(zip(numbers, jax.tree.leaves(tree), strict=True))
        return self.structure.unflatten(leaves[number] for number in range(len(leaves)))


def rows_of(tree: T, rows: ArrayLike | slice) -> T:
    """`leaf[rows]` of each leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def placed(rows: PyTree, shape: tuple[int, ...], at: PyTree) -> PyTree:
    """Arrays that begin with `shape`, hold `rows` at those places, and are zeros elsewhere."""

    def fill(part: np.ndarray) -> np.ndarray:
        whole = np.zeros(shape + part.shape[1:], part.dtype)
        whole[at] = part
        return whole

    return jax.tree.map(fill, rows)


def blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """What stands where there is no value: NaN, or 0 in a type that has none."""
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 0, dtype)


def blank_rows(like: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: blank((count, *leaf.shape[1:]), leaf.dtype), like)


def row_shapes(tree: PyTree) -> PyTree:
    """A `plain` tree of rows, with each array's place taken by the shape of a row, as text."""
    return jax.tree.map(lambda leaf: str(leaf.shape[1:]), tree)


def as_numpy(leaf: PyTree) -> np.ndarray:
    return np.asarray(key_as_data(leaf))


def _name_in_file(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _named(tree: PyTree) -> dict[str, AnyArray]:
    return {_name_in_file(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def by_path(tree: PyTree) -> ByPath:
    return {name: as_numpy(leaf) for name, leaf in _named(tree).items()}


def outlined(name: str, tree: PyTree) -> str:
    """A `name` for `tree` in a path, from which `outlined_in` can tell how it is nested."""
    return f"{name}={json.dumps(outline(tree))}"


def outlined_in(arrays: ByPath, name: str) -> PyTree:
    """The `plain` tree that was saved under an `outlined` name, or None."""
    path = next((path for path in arrays if path.startswith(name + "=")), None)
    if path is None:
        return None
    shape, end = json.JSONDecoder().raw_decode(path, len(name) + 1)
    skeleton = {path[:end]: filled(shape, list(range(len(arrays))))}
    return jax.tree.map_with_path(lambda at, _: arrays[_name_in_file(at)], skeleton)[path[:end]]


def fitted(arrays: ByPath, form: Callable[[], PyTree]) -> ByPath:
    """Some runs' states, fitted to the current layout and release, whichever saved them.

    `form()` gives the shapes of one run's. A part that only one layout has is working
    memory, which starts again from zeros. So does a part that came after the file was written.
    """

    def matches(names: Iterable[str]) -> bool:
        return {name for name in names if name in arrays or not came_later(name)} == arrays.keys()

    own = _named(form())
    if own.keys() == arrays.keys():
        return arrays
    with settled_as(IN_TURN if settled_layout() == SIDE_BY_SIDE else SIDE_BY_SIDE):
        if not (matches(own) or matches(_named(form()))):
            return arrays  # `from_paths` will name what does not fit
    runs = len(next(iter(arrays.values())))
    return {
        name: arrays[name] if name in arrays else np.zeros((runs, *leaf.shape), leaf.dtype)
        for name, leaf in own.items()
    }


def from_paths(arrays: ByPath, like: T) -> T:
    """The inverse of `by_path`. `like` may differ in the length of the first axis."""

    def leaf(path: jax.tree_util.KeyPath, model: Array) -> AnyArray:
        name = _name_in_file(path)
        found: AnyArray | None = arrays.get(name)
        if found is not None and is_key(model):
            found = jax.random.wrap_key_data(jnp.asarray(found), impl="threefry2x32")
        if found is None or (found.shape[1:], found.dtype) != (model.shape[1:], model.dtype):
            raise ValueError(f"The checkpoint's {name!r} does not fit this algorithm's state.")
        return found

    return jax.tree.map_with_path(leaf, like)
