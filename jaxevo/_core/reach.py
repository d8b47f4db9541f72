"""The plain data that the user's code can read without being handed it."""

import functools
import numbers
import sys
import types
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from jaxevo._core.function import Function

_LIBRARIES = {"jax", "jaxlib", "jaxevo", "numpy", "optax", "scipy", *sys.stdlib_module_names}
_MOST_OBJECTS = 2_000


def is_users(code: object) -> bool:
    """Whether a function, class or module comes from outside the libraries."""
    module = code.__name__ if isinstance(code, types.ModuleType) else code.__module__
    return (module or "").partition(".")[0] not in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _of_function(function: types.FunctionType) -> Iterator[object]:
    names = list(dict.fromkeys(_names(function.__code__)))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # a variable that is not yet set
            continue
    for each in found:
        if isinstance(each, types.ModuleType) and is_users(each):
            yield from (vars(each)[name] for name in names if name in vars(each))
    yield from (*found, function.__defaults__, function.__kwdefaults__)


def _neighbours(thing: object) -> Iterable[object]:
    if isinstance(thing, types.FunctionType):
        return _of_function(thing) if is_users(thing) else ()
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, Function):
        return (thing.unwrap(),)
    if isinstance(thing, property):
        return (thing.fget,)
    if isinstance(thing, dict | list | tuple):
        return thing.values() if isinstance(thing, dict) else thing
    if isinstance(thing, type):
        return (*vars(thing).values(), *thing.__bases__) if is_users(thing) else ()
    if isinstance(thing, types.ModuleType):
        return ()
    return (type(thing), *getattr(thing, "__dict__", {}).values())


def reachable(root: object) -> list[object]:
    """The numbers, strings, arrays and user's functions among `root`'s globals and attributes.

    The nearest come first, and there is a limit to how many objects are looked at.
    """
    queue, seen, found = [root], {id(root)}, list[object]()
    for thing in queue:
        if isinstance(thing, jax.core.Tracer):
            continue
        if isinstance(thing, numbers.Number | str | np.ndarray | np.generic | jax.Array):
            found.append(thing)
            continue
        if isinstance(thing, types.FunctionType) and is_users(thing):
            found.append(thing)
        for each in _neighbours(thing):
            if len(queue) >= _MOST_OBJECTS:
                break
            if isinstance(each, numbers.Number | str) or id(each) not in seen:
                seen.add(id(each))
                queue.append(each)
    return found
