"""Pytrees in a form that a file can hold without pickle."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def outline(tree: Any, numbers: Iterator[int] | None = None) -> Any:
    """The nesting of `tree` as JSON, with each leaf's number in its place.

    A class of the user's own becomes a dict of its fields.
    """
    numbers = itertools.count() if numbers is None else numbers
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return next(numbers)
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [outline(child, numbers) for child in tree]}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return {"dict": [[_name(path[0]), outline(child, numbers)] for path, child in children]}


def _name(entry: Any) -> str | int | float:
    key = getattr(entry, "key", None)
    return (
        key if isinstance(key, str | int | float) else jax.tree_util.keystr((entry,), simple=True)
    )


def filled(shape: Any, leaves: list[Any]) -> Any:
    """The tree that `outline` described."""
    if not isinstance(shape, dict):
        return None if shape is None else leaves[shape]
    ((kind, children),) = shape.items()
    if kind == "dict":
        return {key: filled(child, leaves) for key, child in children}
    return {"list": list, "tuple": tuple}[kind](filled(child, leaves) for child in children)


def is_key(leaf: Any) -> bool:
    return str(getattr(leaf, "dtype", "")).startswith("key<")


def as_numpy(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def by_path(tree: Any) -> dict[str, np.ndarray]:
    """The leaves of `tree`, under names such as "run/state/cost"."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): as_numpy(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def from_paths(arrays: dict[str, np.ndarray], like: Any) -> Any:
    """The inverse of `by_path`. `like` may differ in the length of the first axis."""

    def leaf(path: Any, model: Any) -> Any:
        name = jax.tree_util.keystr(path, simple=True, separator="/")
        found: Any = arrays.get(name)
        if found is not None and is_key(model):
            found = jax.random.wrap_key_data(found, impl="threefry2x32")
        if found is None or (found.shape[1:], found.dtype) != (model.shape[1:], model.dtype):
            raise ValueError(f"The checkpoint's {name!r} does not fit this algorithm's state.")
        return found

    return jax.tree.map_with_path(leaf, like)
