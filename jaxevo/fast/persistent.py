"""Programs and shapes in JAX's persistent cache, if the user has turned that on.

JAX finds a program there by its lowered text, so each process would first trace and lower it. Here
it is found by the arguments of the function that makes it, by jaxevo's source, and by all that JAX
itself knows a compiler by.
"""

import contextlib
import functools
import hashlib
import io
import math
import pickle
import re
import sys
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxevo._core.jax_internals import (
    compiler_identity,
    persistent_cache,
    serialize_executable,
    start_lapack,
)
from jaxevo.fast.cache import names_ending_in
from jaxevo.fast.kernel_rules import JAX_IS_TESTED
from jaxevo.fast.lasting_names import Names
from jaxevo.fast.layouts import default_devices

F = TypeVar("F", bound=Callable[..., object])

_WORTH_A_FILE = 0.05  # seconds that something took to make
_TRIES = 3  # names for an entry, since JAX never replaces a file that is damaged
_BEFORE_IMPORT = time.time() - 5
# What a program may call: XLA's own libraries, and LAPACK. Others may need a start that only
# lowering gives them.
_TARGET = re.compile(r'custom_call_target="([^"]*)"')
_LAPACK, _SAFE_TARGETS = "lapack_", ("lapack_", "TopK", "__")


@functools.cache
def _files() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


def _is_as_imported() -> bool:
    """An installer may set a file's time of writing, but not that of its last change."""
    times = (max((own := file.stat()).st_mtime, own.st_ctime) for file in _files())
    return max(times, default=math.inf) < _BEFORE_IMPORT


@functools.cache
def _source() -> bytes:
    return hashlib.sha256(b"".join(file.read_bytes() for file in _files())).digest()


def _cache() -> Any:
    """None if there is none that can serve."""
    if not JAX_IS_TESTED or (cache := persistent_cache(default_devices()[0])) is None:
        return None
    return cache if jax.process_count() == 1 and _is_as_imported() else None


@functools.cache
def _loads() -> list[int]:
    """Holds how many programs JAX has taken from the cache since this was first asked."""
    count = [0]

    def listen(event: str, **_: object) -> None:
        count[0] += event == "/jax/compilation_cache/cache_hits"

    jax.monitoring.register_event_listener(listen)
    return count


def _entry(names: Names, function: Callable[..., object], args: tuple[object, ...]) -> str:
    versions = sys.version, np.__version__, jax.__version__, repr(jax.config.values)
    compiler = compiler_identity(default_devices())
    return "jaxevo-" + names.of((_source(), versions, compiler, function, args)).hex()


def _loaded(
    platform: str, ids: list[int], calls_lapack: bool, parts: tuple[bytes, Any, Any]
) -> jax.stages.Compiled:
    if calls_lapack:
        start_lapack()
    by_id = {device.id: device for device in jax.devices(platform)}
    return serialize_executable.deserialize_and_load(
        *parts, backend=platform, execution_devices=[by_id[each] for each in ids]
    )


def _for_loading(program: Any) -> tuple[object, ...]:
    targets = set(_TARGET.findall(program.as_text()))
    if not all(each.startswith(_SAFE_TARGETS) for each in targets):
        raise pickle.PicklingError(f"The program calls {targets}.")
    devices = program.runtime_executable().local_devices()
    calls_lapack = any(each.startswith(_LAPACK) for each in targets)
    ids = [device.id for device in devices]
    return devices[0].platform, ids, calls_lapack, serialize_executable.serialize(program)


def _written(names: Names, value: object) -> bytes:
    class Writer(pickle.Pickler):
        def persistent_id(self, part: object) -> bytes | None:
            """A pytree's static parts are compared by identity, so they must be the reader's."""
            return None if isinstance(part, tuple | list | dict) else names.given_to(part)

        def reducer_override(self, part: object) -> Any:
            is_program = isinstance(part, jax.stages.Compiled)
            return (_loaded, _for_loading(part)) if is_program else NotImplemented

    Writer(file := io.BytesIO()).dump(value)
    return zlib.compress(file.getvalue(), 1)  # whose checksum shows a file that is cut short


def _read(names: Names, data: bytes) -> object:
    class Reader(pickle.Unpickler):
        def persistent_load(self, name: bytes) -> object:
            return names.things[name]

    return Reader(io.BytesIO(zlib.decompress(data))).load()


def persistent(function: F) -> F:
    """`function`, whose result must follow from its arguments, answered from the cache if it can.

    A cache can only save time, so whatever goes wrong with it, the result is made in the usual way.
    """

    @functools.wraps(function)
    def call(*args: object) -> object:
        names, entry = Names(), None
        with contextlib.suppress(Exception):
            if (cache := _cache()) is not None:
                stem = _entry(names, function, args)
                for entry in (f"{stem}{number}" for number in range(_TRIES)):
                    if (data := cache.get(entry)) is None:
                        break
                    with contextlib.suppress(Exception):
                        return _read(names, data)
        if entry is None:
            return function(*args)
        # A program that JAX has loaded is written without its machine code. So none of those is
        # kept, and the programs get names under which JAX is unlikely to have any.
        began, loads = time.perf_counter(), _loads()[0]
        with names_ending_in(entry[-8:]):
            found = function(*args)
        if time.perf_counter() - began >= _WORTH_A_FILE and loads == _loads()[0]:
            with contextlib.suppress(Exception):
                cache.put(entry, _written(names, found))
        return found

    return cast(F, call)
