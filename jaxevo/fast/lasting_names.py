"""Names for what decides a program, which mean the same in another process.

Only data, and code that a version number stands for, can have one. Anything else is refused, since
a name that two unlike things shared would bring back the wrong program.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxevo._core.function import Static
from jaxevo._core.jax_internals import Primitive, Tracer

_VERSIONED = {"jax", "jaxevo", "jaxlib", "numpy"}
_VERSIONED |= {"abc", "builtins", "collections", "enum", "functools"}
# JAX's classes whose text says all. Others may shorten an array, or leave a part out.
_PRINTED_IN_FULL = {"ShapedArray", "ShapeDtypeStruct", "KeyTy", "TypedFloat", "TypedInt"}
_PRINTED_IN_FULL |= {"Device", "SingleDeviceSharding", "UnspecifiedValue", "AbstractMesh"}
_ONLY_ATTRIBUTES = {"Either", "SearchSorted"}
_CALL_OUT = "callback", "debug", "ffi"  # in the name of a primitive
_SCALARS = bool, int, float, complex, str, bytes, types.NoneType, types.EllipsisType


class Nameless(Exception):
    """Something may change from one process to the next, and its name would not show it."""


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _versioned(module: str | None) -> str | None:
    if _package(module) not in _VERSIONED:
        raise Nameless(module)
    return module


@functools.cache
def _known_primitives() -> set[Primitive]:
    """Those of JAX and of jaxevo, but none that calls other code."""
    modules = [each for name, each in list(sys.modules.items()) if _package(name) in _VERSIONED]
    members = (member for each in modules for member in list(vars(each).values()))
    found = {member for member in members if issubclass(type(member), Primitive)}
    return {each for each in found if not any(word in each.name for word in _CALL_OUT)}


def _of_code(value: Any) -> Iterable[object] | None:
    if isinstance(value, type):
        return _versioned(value.__module__), value.__qualname__
    if callable(value) and isinstance(name := getattr(value, "__qualname__", None), str):
        module = getattr(value, "__module__", None)
        if getattr(sys.modules.get(module or ""), name, None) is value:
            return _versioned(module), name
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__globals__, value.__code__, cells, value.__defaults__, value.__kwdefaults__
    if isinstance(value, types.CodeType):  # its module's globals always come with it
        return value.co_qualname, value.co_firstlineno
    if isinstance(value, dict) and "__builtins__" in value:
        return [_versioned(value.get("__name__"))]
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, Primitive):
        if value not in _known_primitives():
            raise Nameless(value.name)
        return [value.name]
    return None


def _of_data(value: Any) -> Iterable[object] | None:
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, Tracer):
        array = np.asarray(value)
        return None if array.dtype == object else (array.dtype, array.shape, array.tobytes())
    if isinstance(value, np.dtype | enum.Enum | range):
        return [repr(value)]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), value.children()
    if isinstance(value, jax.sharding.Mesh):
        return repr(value), None if value.empty else value.device_ids
    if isinstance(value, jax.sharding.NamedSharding):
        return repr(value), value.mesh
    if isinstance(value, Static):
        return [value.value]
    if hasattr(value, "lasting_form"):
        return [value.lasting_form]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _of_jax(value: Any) -> Iterable[object]:
    """A shape, a sharding, a setting of an operation, or a wrapper around a function."""
    kind = type(value).__name__
    if _package(type(value).__module__) in ("jax", "jaxlib"):
        if kind in _PRINTED_IN_FULL:
            return [repr(value)]
        if kind == "_HashableCallableShim":  # in a `Partial`
            return [value.fun]
        if kind.startswith("FT") or kind in _ONLY_ATTRIBUTES:  # "FT" is for a loop's flat trees
            return [{name: part for name, part in vars(value).items() if name != "_len"}]
    raise Nameless(kind)


class Names:
    """It remembers what it has named, so that a file can refer to those very objects."""

    def __init__(self) -> None:
        self.things: dict[bytes, object] = {}
        self._known: dict[int, tuple[bytes, object]] = {}  # kept alive, so that ids stay apart

    def of(self, value: object) -> bytes:
        if type(value) in _SCALARS:
            own = value if isinstance(value, bytes) else repr(value).encode()
            return hashlib.sha256(type(value).__name__.encode() + own).digest()
        if id(value) not in self._known:
            name = hashlib.sha256(b"".join(self._parts(value))).digest()
            is_a_key = isinstance(value, Static) or hasattr(value, "lasting_form")
            if is_a_key and self.things.get(name, value) != value:
                raise Nameless("two that JAX tells apart")
            self._known[id(value)], self.things[name] = (name, value), value
        return self._known[id(value)][0]

    def _parts(self, value: object) -> list[bytes]:
        kind = self.of(f"{_versioned(type(value).__module__)}.{type(value).__qualname__}")
        if isinstance(value, frozenset):
            return [kind, *sorted(map(self.of, value))]
        parts = _of_code(value)
        parts = _of_data(value) if parts is None else parts
        return [kind, *map(self.of, _of_jax(value) if parts is None else parts)]

    def given_to(self, value: object) -> bytes | None:
        return self._known.get(id(value), (None,))[0]
