"""The data and code that a Python object holds or can read, each piece under a readable path."""

import collections
import contextlib
import dis
import functools
import hashlib
import importlib.util
import numbers
import sys
import sysconfig
import types
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxevo._core.arrays import is_key
from jaxevo._core.function import Function
from jaxevo._core.jax_internals import Tracer

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_SCALARS = numbers.Number, str, bytes, np.generic, type(None)
_DATA = *_SCALARS, np.ndarray, jax.Array
_SEQUENCES = list, tuple, collections.deque
_READS_OF_NAMES = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_ATTR", "LOAD_METHOD"
_MOST_PIECES = 20_000
_MOST_ITEMS = 64  # of a container; a larger one, such as a log, is one piece
_MOST_BYTES = 2**28  # of one array; beyond them it is read at even steps

Steps = Iterable[tuple[str, object]]


class Piece(NamedTuple):
    """Some data, some code, or the kind of what holds further pieces."""

    path: str
    value: object
    #: False for code and for what only code leads to, which can change and do no harm.
    is_held: bool


def _is_installed(module: str, file: str | None) -> bool:
    is_known = module.partition(".")[0] in ("jaxevo", *sys.stdlib_module_names)
    return is_known or (file or "").startswith(_INSTALLED) or "site-packages" in (file or "")


def _is_users(thing: Any) -> bool:
    """Whether a function, class or module is neither jaxevo's nor an installed package's."""
    name = (thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__) or ""
    return not _is_installed(name, getattr(sys.modules.get(name), "__file__", None))


def _instructions(code: types.CodeType) -> Iterator[tuple[str, object]]:
    """Those of its inner functions too, but no docstring and no name of a local variable."""
    for each in dis.get_instructions(code):
        if isinstance(each.argval, types.CodeType):
            yield from _instructions(each.argval)
        elif isinstance(each.argval, frozenset):
            yield each.opname, sorted(map(repr, each.argval))
        else:
            yield each.opname, each.arg if each.opcode in dis.haslocal else each.argval


@functools.lru_cache(1024)
def _listed_instructions(code: types.CodeType) -> list[tuple[str, object]]:
    return list(_instructions(code))


def _source_of(module: str) -> bytes | None:
    """Of a module of the user's, which may not have been imported yet."""
    package, *inner = module.split(".")
    spec = importlib.util.find_spec(package) if package else None
    if spec is None or not spec.has_location or _is_installed(package, spec.origin):
        return None
    file = Path(str(spec.origin))
    file = file.parent.joinpath(*inner).with_suffix(".py") if inner else file
    return file.read_bytes() if file.is_file() else None


def _closed_over(function: types.FunctionType) -> Steps:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that is not yet set
            yield f".{name}", cell.cell_contents
    yield ".__defaults__", function.__defaults__
    yield ".__kwdefaults__", function.__kwdefaults__


def _read_by(function: types.FunctionType) -> Steps:
    """Its code, its globals, and what it names in the user's own modules."""
    code = _listed_instructions(function.__code__)
    yield "'s code", repr(code)
    yield from ((f".{name}", _source_of(str(name))) for op, name in code if op == "IMPORT_NAME")
    names = dict.fromkeys(str(name) for op, name in code if op in _READS_OF_NAMES)
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, value in found.items():
        yield f".{name}", value
        if isinstance(value, types.ModuleType) and _is_users(value):
            yield from ((f".{name}.{own}", vars(value)[own]) for own in names if own in vars(value))


def _members(kind: type) -> Steps:
    for base in filter(_is_users, kind.__mro__):
        for name, member in vars(base).items():
            member = getattr(member, "fget" if isinstance(member, property) else "__func__", member)
            if isinstance(member, types.FunctionType) or not name.startswith("_"):
                yield f".{base.__name__}.{name}", member


def _state(thing: Any) -> Steps:
    """What pickle would keep of it, which is most often its attributes.

    Of a lock or an open file, that is an error.
    """
    if _is_users(type(thing)):
        state = thing.__getstate__()
    elif isinstance(reduced := thing.__reduce_ex__(4), str):
        state = reduced  # its name
    else:
        _, arguments, state = (*reduced, None)[:3]
        yield "()", arguments
    for part in state if isinstance(state, tuple) else (state,):
        is_named = isinstance(part, dict)
        yield from ((f".{name}", part[name]) for name in part) if is_named else [("(state)", part)]


def _split(thing: Any) -> tuple[object, Steps, Steps]:
    """What stands for `thing` itself, what it holds, and what its code leads to."""
    kind = type(thing)
    if isinstance(thing, np.ndarray) and thing.dtype == object:
        return _split(thing.ravel().tolist())
    if isinstance(thing, _DATA):
        return thing, (), ()
    if isinstance(thing, set | frozenset):
        return sorted(map(_as_one_piece, thing)), (), ()
    if isinstance(thing, _SEQUENCES):
        if len(thing) > _MOST_ITEMS and all(isinstance(item, _SCALARS) for item in thing):
            return list(thing), (), ()
        return len(thing), ((f"[{i}]", item) for i, item in enumerate(thing)), ()
    if isinstance(thing, Mapping):
        if len(thing) <= _MOST_ITEMS and all(isinstance(key, _SCALARS) for key in thing):
            return "mapping", ((f"[{key!r}]", value) for key, value in thing.items()), ()
        return _split([part for item in thing.items() for part in item])
    if isinstance(thing, types.FunctionType):
        if _is_users(thing):
            return "function", _closed_over(thing), _read_by(thing)
        return "function", _closed_over(thing), [(".__name__", thing.__qualname__)]
    if isinstance(thing, types.MethodType):
        _, held, behind_code = _split(thing.__func__)
        return "method", [(".self", thing.__self__), *held], behind_code
    if isinstance(thing, functools.partial):
        return (
            "partial",
            [(".func", thing.func), (".args", thing.args), (".keywords", thing.keywords)],
            (),
        )
    if isinstance(thing, type | types.ModuleType):
        return thing.__name__, (), _members(thing) if isinstance(thing, type) else ()
    if isinstance(thing, Function):
        return _split(thing.unwrap())
    if "__wrapped__" in getattr(thing, "__dict__", ()):  # as by `jax.jit`
        return _split(thing.__wrapped__)
    if hasattr(kind, "__array__") and not _is_users(kind):
        return _split(np.asarray(thing))
    return (
        [kind.__name__, vars(kind).get("__name__") and thing.__name__],
        _state(thing),
        _members(kind),
    )


def _as_one_piece(thing: object) -> str:
    return digest([digest(piece.value) for piece in _walk(thing, "", opens_all=True)])


def _walk(root: object, path: str, *, opens_all: bool, most: int = _MOST_PIECES) -> Iterator[Piece]:
    queue, first_paths = [Piece(path, root, True)], dict[int, str]()
    for path, thing, is_held in queue:
        if isinstance(thing, Tracer):
            continue
        if (
            not isinstance(thing, (*_DATA, tuple))
            and first_paths.setdefault(id(thing), path) != path
        ):
            yield Piece(path, f"the same as {first_paths[id(thing)]}", False)
            continue
        try:
            own, held, behind_code = _split(thing)
            if type(own) is int and held and own > _MOST_ITEMS and not opens_all:
                own, held = _as_one_piece(thing), ()
            for steps, are_held in (held, is_held), (behind_code, False):
                room = max(most - len(queue), 0)
                queue += [Piece(path + step, a, are_held) for step, a in islice(steps, room)]
        except Exception:  # it is none of our business, and does not want to be looked into
            own = type(thing).__name__
        yield Piece(path, own, is_held)


def contents(root: object, path: str = "") -> list[Piece]:
    """The nearest pieces come first, and there is a limit to their number."""
    with warnings.catch_warnings(action="ignore"):
        return list(_walk(root, path, opens_all=False))


def arrays_in(root: object) -> list[np.ndarray]:
    """Those of NumPy among the nearest pieces. It is quick enough to be asked at every call."""
    with warnings.catch_warnings(action="ignore"):
        pieces = _walk(root, "", opens_all=True, most=_MOST_PIECES // 10)
        return [piece.value for piece in pieces if isinstance(piece.value, np.ndarray)]


def digest(value: Any) -> str:
    """Of a piece's value. It is the same in another process."""
    if isinstance(value, jax.Array) and value.is_deleted():
        value = "deleted"
    elif isinstance(value, jax.Array) and is_key(value):
        value = jax.random.key_data(value)
    if not isinstance(value, np.ndarray | jax.Array):
        return hashlib.sha256(repr(value).encode()).hexdigest()[:12]
    array = np.asarray(value)
    found = hashlib.sha256(f"{array.dtype} {array.shape}".encode())
    found.update(array.reshape(-1)[:: 1 + array.nbytes // _MOST_BYTES].tobytes())
    return found.hexdigest()[:12]
