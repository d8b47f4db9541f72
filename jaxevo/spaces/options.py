"""Options that stay in Python, while JAX carries their index."""

import copy
import dataclasses
import functools
import json
import math
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxevo._core import checks
from jaxevo._core.contents import contents, digest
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


def _types_in(value: PyTree) -> object:
    """JSON does not tell NumPy's strings, numbers and arrays from Python's or JAX's."""
    items = value.items() if isinstance(value, dict) else value
    return tuple(map(_types_in, items)) if type(value) in (list, tuple, dict) else type(value)


def _text(value: PyTree) -> str:
    """Plain data by its value; anything else by a name that holds in another process."""
    try:
        return json.dumps(_as_json(value))
    except TypeError:
        return getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__)


def _copied(value: PyTree) -> PyTree:
    """A copy of what is known by its value and can be edited, such as a list or a dataclass.

    What is known by its identity, such as a function or a model, stays itself, also inside those.
    """
    if _is_hashable(value):
        return value
    kept, waiting = dict[int, object](), [value]
    for each in waiting:
        if id(each) in kept:
            continue
        if isinstance(each, jax.Array) or _is_hashable(each):
            kept[id(each)] = each
        elif isinstance(each, dict | list | tuple | set):
            waiting += [*each, *each.values()] if isinstance(each, dict) else each
        elif dataclasses.is_dataclass(each):
            waiting += [getattr(each, field.name, None) for field in dataclasses.fields(each)]
    try:
        return value if id(value) in kept else copy.deepcopy(value, kept)
    except TypeError:  # it holds a lock, an open file or the like
        return value


def _is_hashable(value: PyTree) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _lookup_key(value: PyTree) -> Hashable:
    """The same for equal options, whatever the types of their numbers."""
    if _is_numeric(value):
        value = value.tolist()
    if isinstance(value, float) and math.isnan(value):
        return "nan"
    if isinstance(value, list | tuple):
        return tuple(map(_lookup_key, value))
    if isinstance(value, dict):
        return frozenset((key, _lookup_key(each)) for key, each in value.items())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _lookup_key(_compared_fields(value))
    return value if _is_hashable(value) else None


class Options:
    """The list of a `Choice`. Two are equal if they hold equal plain data or the same objects.

    It keeps copies of the options that could be edited, and hands out copies of those.
    """

    def __init__(self, values: Sequence[PyTree]) -> None:
        self._given = tuple(values)  # so that no other object gets the id of one
        self.values = tuple(map(_copied, values))
        self._has_copies = any(a is not b for a, b in zip(values, self.values, strict=True))
        try:
            self.as_json: Json = _as_json(list(values))
            self._key: object = json.dumps(self.as_json), _types_in(self.values)
        except TypeError:
            self.as_json = None
            self._key = tuple(
                id(given)
                if given is own
                else (id(given), *(digest(a.value) for a in contents(own)))
                for given, own in zip(values, self.values, strict=True)
            )

    @property
    def lasting_form(self) -> object:
        """What stands for them in another process. Other objects than data have no name there."""
        return self.values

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
        if not index.ndim:
            return _copied(self.values[int(index)])
        found = self._column[np.asarray(index)]
        if self._has_copies and found.dtype == object:
            copies = np.fromiter(map(_copied, found.ravel()), object, found.size)
            return copies.reshape(found.shape)
        return found

    @functools.cached_property
    def _by_key(self) -> dict[Hashable, list[int]]:
        """Each option under its own key, and under that of what a search in float32 makes of it."""
        found: dict[Hashable, list[int]] = {}
        rounded: PyTree = ()
        if isinstance(self.numbers, np.ndarray) and self.numbers.dtype == np.float64:
            with np.errstate(over="ignore"):
                rounded = self.numbers.astype(np.float32)
        for index, option in (*enumerate(self.values), *enumerate(rounded)):
            found.setdefault(_lookup_key(option), []).append(index)
        return found

    def index_of(self, value: PyTree) -> int | None:
        """Of the option that is `value`, or else of one that equals it in the lesser precision."""
        likely, everything = self._by_key.get(_lookup_key(value), ()), range(len(self.values))
        for indices, is_it in (likely, _is_the_same), (likely, _is_equal), (everything, _is_equal):
            for index in indices:
                if is_it(self.values[index], value):
                    return index
        return None


def _is_the_same(option: PyTree, value: PyTree) -> bool:
    return option is value or (type(option) is type(value) and _is_equal(option, value))


def _is_equal(option: PyTree, value: PyTree) -> bool:
    """NaN equals NaN here."""
    if option is value:
        return True
    if isinstance(option, dict) and isinstance(value, dict):
        return option.keys() == value.keys() and all(_is_equal(option[k], value[k]) for k in option)
    if isinstance(option, list | tuple) and type(option) is type(value):
        return len(option) == len(value) and all(map(_is_equal, option, value))
    if (
        dataclasses.is_dataclass(option)
        and type(option) is type(value)
        and type(option).__hash__ is None
    ):
        return _is_equal(_compared_fields(option), _compared_fields(value))
    if isinstance(value, list) and isinstance(option, _SCALARS):  # as several points are
        return False
    try:
        if not (_is_numeric(option) or _is_numeric(value)):
            return bool(option == value or (option != option and value != value))
        a, b = sorted(map(np.asarray, (option, value)), key=lambda each: each.itemsize)
        are_floats = a.dtype.kind == b.dtype.kind == "f"
        return np.array_equal(a, b.astype(a.dtype) if are_floats else b, equal_nan=are_floats)
    except (TypeError, ValueError):
        return False


def _compared_fields(value: PyTree) -> list[PyTree]:
    return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]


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
