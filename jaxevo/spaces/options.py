"""Options that stay in Python, while JAX carries their index."""

import functools
import json
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxevo._core import checks
from jaxevo.types import AnyArray, Json, PyTree

_SCALARS = bool, int, float, str


def _is_numeric(value: object) -> bool:
    return isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biuf"


def _as_json(value: PyTree) -> Json:
    """A TypeError unless `value` is plain data."""
    value = str(value) if isinstance(value, np.str_) else value
    if value is None or type(value) in _SCALARS:
        return value
    if _is_numeric(value) and not checks.is_traced(value):
        return {"array": [value.tolist(), str(value.dtype)]}
    if type(value) in (list, tuple, dict):
        items = value.items() if isinstance(value, dict) else value
        return {type(value).__name__: [_as_json(item) for item in items]}
    raise TypeError


def from_json(written: Json) -> PyTree:
    if not isinstance(written, dict):
        return written
    ((kind, items),) = written.items()
    if kind == "array":
        return np.array(*items)[()]
    return {"list": list, "tuple": tuple, "dict": dict}[kind](map(from_json, items))


def _text(value: PyTree) -> str:
    """Plain data by its value; anything else by a name that holds in another process."""
    try:
        return json.dumps(_as_json(value))
    except TypeError:
        return getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__)


class Options:
    """The list of a `Choice`. Two are equal if they hold equal plain data or the same objects."""

    def __init__(self, values: Sequence[PyTree]) -> None:
        self.values = tuple(values)
        try:
            self.as_json: Json = _as_json(list(values))
            self._key: object = json.dumps(self.as_json)
        except TypeError:
            self.as_json, self._key = None, tuple(map(id, values))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Options) and self._key == other._key

    def __repr__(self) -> str:
        return f"[{', '.join(map(str, map(_text, self.values)))}]"

    @functools.cached_property
    def numbers(self) -> AnyArray | None:
        """The options as the rows of one array, if they are numbers or arrays of one shape."""
        if not all(type(a) in _SCALARS[:3] or _is_numeric(a) for a in self._leaves()):
            return None
        try:
            table = (jnp if checks.is_traced(self.values) else np).asarray(self.values)
        except (ValueError, TypeError):
            return None
        return table if _is_numeric(table) else None

    def _leaves(self) -> list[PyTree]:
        return jax.tree.leaves(self.values, lambda node: type(node) not in (list, tuple))

    @functools.cached_property
    def _column(self) -> np.ndarray:
        """An array whose rows are the options, as Python objects unless all are of one dtype."""
        kind, *others = {type(value) for value in self.values}
        if not others and kind not in (list, tuple) and self.numbers is not None:
            return np.asarray(self.numbers)
        if not others and kind is str:
            return np.array(self.values)
        return np.fromiter(self.values, object, len(self.values))

    def at(self, index: PyTree) -> PyTree:
        """The option, or an array of them. Under `jit`, what JAX cannot hold stays an index."""
        if checks.is_traced(index):
            return index if self.numbers is None else jnp.asarray(self.numbers)[index]
        if not isinstance(index, np.ndarray | np.generic | jax.Array):
            return index
        return self._column[np.asarray(index)] if index.ndim else self.values[int(index)]

    def index_of(self, value: PyTree) -> int | None:
        """Of the option that is `value`, or else of one that equals it in the lesser precision."""
        for is_it in _is_the_same, _is_equal:
            for index, option in enumerate(self.values):
                if is_it(option, value):
                    return index
        return None


def _is_the_same(option: PyTree, value: PyTree) -> bool:
    return option is value or (type(option) is type(value) and _is_equal(option, value))


def _is_equal(option: PyTree, value: PyTree) -> bool:
    try:
        if not (_is_numeric(option) or _is_numeric(value)):
            return bool(option == value)
        a, b = sorted(map(np.asarray, (option, value)), key=lambda each: each.itemsize)
        return np.array_equal(a, b.astype(a.dtype) if a.dtype.kind == b.dtype.kind == "f" else b)
    except (TypeError, ValueError):
        return False


@jax.tree_util.register_pytree_node_class
class Picked:
    """In a point, one of some `options`. As a pytree it is only its `index`."""

    def __init__(self, options: Options, index: PyTree) -> None:
        self.options, self.index = options, index

    def __repr__(self) -> str:
        return repr(self.options.at(self.index))

    def tree_flatten(self) -> tuple[tuple[PyTree], Options]:
        return (self.index,), self.options

    @classmethod
    def tree_unflatten(cls, options: Options, leaves: PyTree) -> "Picked":
        return cls(options, *leaves)


def _is_picked(node: object) -> bool:
    return isinstance(node, Picked)


def picks_in(x: PyTree) -> list[Picked]:
    return list(filter(_is_picked, jax.tree.leaves(x, _is_picked)))


def opened(x: PyTree) -> PyTree:
    """Points as the user sees them, with the options themselves."""
    if not picks_in(x):
        return x
    return jax.tree.map(
        lambda a: a.options.at(a.index) if _is_picked(a) else a, x, is_leaf=_is_picked
    )
