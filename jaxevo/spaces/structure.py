"""The structure of a point: how a scalar, an array or a pytree maps to one flat vector."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxevo._core import checks
from jaxevo._core.arrays import real_array
from jaxevo.types import AnyArray, PyTree


def _is_array_like(node: PyTree) -> bool:
    """Whether `node` is nested lists of numbers, which mean one array and not a pytree."""
    return type(node) in (list, tuple) and all(
        _is_array_like(item) or isinstance(item, numbers.Number) or getattr(item, "shape", 1) == ()
        for item in node
    )


def checked_array(name: str, value: PyTree) -> AnyArray:
    try:
        array = jnp.asarray(value) if checks.is_traced(value) else real_array(value)
    except ValueError:
        raise ValueError(f"{name}={value!r} is ragged; give its rows equal lengths.") from None
    if array is None or array.dtype.kind == "c":
        fix = "; for None, use -inf or inf with init=(low, high)" * ("None" in repr(value))
        raise TypeError(f"{name}={value!r} must hold real numbers{fix}.")
    return array


def by_name(value: PyTree, tree: Any) -> PyTree:
    """A pandas row or table as a dict, if `tree` is one with the same names."""
    names = tree.unflatten([0] * tree.num_leaves)
    if isinstance(names, dict) and hasattr(value, "keys") and not isinstance(value, dict):
        return {name: value[name] for name in names} if names.keys() == set(value.keys()) else value
    return value


def _are_sizes(node: PyTree) -> bool:
    return type(node) is tuple and all(isinstance(a, int | np.integer) and a > 0 for a in node)


def _could_be_sizes(leaf: PyTree) -> bool:
    if not (_is_array_like(leaf) or isinstance(leaf, int | np.integer | np.ndarray | jax.Array)):
        return False
    array = np.asarray(0 if checks.is_traced(leaf) or np.size(leaf) > 32 else leaf)
    return array.dtype.kind in "iu" and array.size > 0 and bool(np.all(array > 0))


def _shaped_like(shape: PyTree) -> tuple[Any, tuple[tuple[int, ...], ...]]:
    """The structure and shapes that a pytree of examples, or of tuples of sizes, stands for."""
    leaves, tree = jax.tree.flatten(shape, _are_sizes)
    if any(leaf for leaf in leaves if _are_sizes(leaf)) and all(map(_are_sizes, leaves)):
        return tree, tuple(tuple(map(int, leaf)) for leaf in leaves)
    leaves, tree = jax.tree.flatten(shape, _is_array_like)
    if leaves and (all(map(_could_be_sizes, leaves)) or any(a for a in leaves if _are_sizes(a))):
        checks.warn(
            f"shape={shape!r} is read as an example of a point, and not as sizes. "
            "For sizes, write each shape as a tuple, such as (3,); for an example, use floats."
        )
    shapes = (a.shape if hasattr(a, "shape") else checked_array("shape", a).shape for a in leaves)
    return tree, tuple(map(tuple, shapes))


def _places_of_none(tree: PyTree) -> list[jax.tree_util.KeyPath]:
    leaves = jax.tree.leaves_with_path(tree, lambda node: node is None)
    return [path for path, leaf in leaves if leaf is None or _holds_none(leaf)]


def _holds_none(leaf: PyTree) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype == object and None in leaf.ravel().tolist()


def _refuse_none(name: str, bound: PyTree, all_bounds: Iterable[PyTree]) -> None:
    """SciPy reads None as no bound, and JAX as no variable, which a filtered model relies on."""
    places = [_places_of_none(each) for each in all_bounds if not _is_one_number(each)]
    for path in _places_of_none(bound):
        text = (
            f"{name}{jax.tree_util.keystr(path)}=None is no bound here; for an "
            "unbounded variable use -inf or inf, and say where to start with init=(low, high)."
        )
        in_a_model = any(isinstance(step, jax.tree_util.GetAttrKey) for step in path)
        if not all(path in each for each in places) or not path:
            raise TypeError(text)
        if not in_a_model and isinstance(path[-1], jax.tree_util.SequenceKey):
            raise TypeError(text)
        if not in_a_model:
            checks.warn(f"{text} As it is, that entry is None in every point.")


def _is_one_array(value: PyTree) -> bool:
    return jax.tree_util.treedef_is_leaf(jax.tree.structure(value, _is_array_like))


def _is_one_number(bound: PyTree) -> bool:
    return isinstance(bound, numbers.Number) or getattr(bound, "shape", None) == ()


def _join(parts: list[AnyArray]) -> AnyArray:
    """Concatenate with NumPy unless traced, so that values stay checkable inside `jit`."""
    return (jnp if checks.is_traced(parts) else np).concatenate(parts, axis=-1)


@dataclasses.dataclass(frozen=True)
class PointStructure:
    """A pytree's structure and the shapes of its leaves."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, shape: PyTree, **parts: PyTree) -> "PointStructure":
        """The structure that `parts` broadcast to, or that of `shape` if it is given."""
        if shape is not None:
            sizes = shape if type(shape) in (list, tuple) else (shape,)
            if all(isinstance(size, numbers.Number) for size in sizes):
                shapes = tuple(checks.whole("shape", size, 1) for size in sizes)
                return cls(jax.tree.structure(0), (shapes,))
            return cls(*_shaped_like(shape))
        for name, part in parts.items():
            _refuse_none(name, part, parts.values())
        trees: list[Any] = [jax.tree.structure(part, _is_array_like) for part in parts.values()]
        structure = cls(max(trees, key=lambda tree: tree.num_nodes), ())
        leaves = [structure._leaves(name, part) for name, part in parts.items()]
        for name, part in parts.items():
            structure._check_for_flat_bound(name, part, leaves)
        found = []
        for group in zip(*leaves, strict=True):
            try:
                found.append(np.broadcast_shapes(*(leaf.shape for leaf in group)))
            except ValueError:
                shown = " and ".join(f"{n} {a.shape}" for n, a in zip(parts, group, strict=True))
                raise ValueError(f"The shapes of {shown} differ; give them one shape.") from None
        return cls(structure.tree, tuple(found))

    @classmethod
    def joined(cls, outer: Any, parts: list["PointStructure"]) -> "PointStructure":
        """With one of the `parts` at each leaf of the `outer` structure."""
        blank = outer.unflatten([part.tree.unflatten([0] * len(part.shapes)) for part in parts])
        return cls(jax.tree.structure(blank), tuple(s for part in parts for s in part.shapes))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def _leaves(self, name: str, value: PyTree) -> list[AnyArray]:
        """One array per leaf. A single array stands for every leaf."""
        value = by_name(value, self.tree)
        if _is_one_array(value):
            return [checked_array(name, value)] * self.tree.num_leaves
        try:
            return [checked_array(name, leaf) for leaf in self.tree.flatten_up_to(value)]
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must have the structure {self.tree}: {error}") from None

    def _check_for_flat_bound(self, name: str, bound: PyTree, all_leaves: PyTree) -> None:
        count = self.tree.num_leaves
        has_scalars = any(all(leaf.shape == () for leaf in leaves) for leaves in all_leaves)
        is_flat = _is_one_array(by_name(bound, self.tree)) and np.shape(bound) == (count,)
        if count > 1 and has_scalars and is_flat:
            checks.warn(
                f"{name}={bound!r} is given to each entry of {self.tree}, which then holds {count} "
                f"variables. For one number each, give {name} that structure too."
            )

    def _flat_as_tree(self, name: str, points: PyTree) -> PyTree:
        """One array for several leaves, unless it is a number, has no order that both agree on."""
        if self.tree.num_leaves < 2 or not _is_one_array(points) or _is_one_number(points):
            return points
        try:  # a list of lists may well be a list of arrays
            return self.tree.unflatten(
                [checked_array(name, a) for a in self.tree.flatten_up_to(points)]
            )
        except (ValueError, TypeError):
            raise ValueError(
                f"{name}={points!r} does not say which number is which; give it the structure "
                f"{self.tree}."
            ) from None

    def broadcast(self, name: str, value: PyTree) -> AnyArray:
        """`value` broadcast to this structure, as one vector."""
        parts = []
        for leaf, shape in zip(self._leaves(name, value), self.shapes, strict=True):
            try:
                parts.append((jnp if checks.is_traced(leaf) else np).broadcast_to(leaf, shape))
            except ValueError:
                raise ValueError(
                    f"{name} has shape {leaf.shape}, which does not fit the space's {shape}."
                ) from None
        return _join([part.reshape(-1) for part in parts])

    def rows(self, name: str, points: PyTree) -> AnyArray:
        """One point, or several along a leading axis, as the rows of a matrix."""
        if jax.tree_util.treedef_is_leaf(self.tree):
            points = checked_array(name, points)
        elif type(points) is list and {jax.tree.structure(p, _is_array_like) for p in points} == {
            self.tree
        }:
            return _join([self.rows(name, point).T for point in points]).T
        leaves = self._leaves(name, self._flat_as_tree(name, by_name(points, self.tree)))
        lead = leaves[0].shape[: max(leaves[0].ndim - len(self.shapes[0]), 0)][:1]
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != lead + shape or lead == (0,):
                raise ValueError(
                    f"{name} has shape {leaf.shape}; give one point of shape {shape}, "
                    "or several along a leading axis."
                )
        return _join([leaf.reshape(math.prod(lead), -1) for leaf in leaves])

    def unflatten(self, vector: AnyArray) -> PyTree:
        """The point that `vector` holds."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(vector[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return self.tree.unflatten(leaves)

    def name(self, index: int) -> str:
        """How a user would write variable `index`, such as x[2] or x['bias'][0]."""
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(self.tree.num_leaves)))
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            if index < math.prod(shape):
                place = ", ".join(str(i) for i in np.unravel_index(index, shape))
                return "x" + jax.tree_util.keystr(path) + (f"[{place}]" if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)

    def about(self, bad: ArrayLike, message: str, *values: ArrayLike, form: str = "g") -> str:
        """`message` for the first variable where `bad` holds, with its `values` put in."""
        where = tuple(np.argwhere(bad)[0])
        shown = (f"{np.broadcast_to(value, np.shape(bad))[where]:{form}}" for value in values)
        return message.format(*shown, x=self.name(int(where[-1])))

    def refuse(self, bad: ArrayLike, message: str, *values: ArrayLike) -> None:
        """Raise `about` that, if `bad` holds anywhere."""
        if np.any(bad):
            raise ValueError(self.about(bad, message, *values))
