"""Programs and shapes in JAX's persistent cache, if the user has turned that on.

JAX finds a program there by its lowered text, so each process would first trace and lower it. Here
it is found by the arguments of the function that makes it, by jaxevo's source, and by all that JAX
itself knows a compiler by.
"""

import contextlib
import functools
import hashlib
import io
import pickle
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
)
from jaxevo.fast.cache import names_ending_in
from jaxevo.fast.kernel_rules import JAX_IS_TESTED
from jaxevo.fast.lasting_names import Names
from jaxevo.fast.layouts import default_devices

F = TypeVar("F", bound=Callable[..., object])

_WORTH_A_FILE = 0.05  # seconds that something took to make
_IMPORTED = time.time()


@functools.cache
def _source() -> bytes | None:
    """A digest of the package; None if its files may not be what this process runs."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not files or any(file.stat().st_mtime > _IMPORTED for file in files):
        return None
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _cache() -> Any:
    """None if there is none that can serve."""
    if not JAX_IS_TESTED or (cache := persistent_cache(default_devices()[0])) is None:
        return None
    return cache if jax.process_count() == 1 and _source() else None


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


def _loaded(platform: str, ids: list[int], parts: tuple[bytes, Any, Any]) -> jax.stages.Compiled:
    by_id = {device.id: device for device in jax.devices(platform)}
    return serialize_executable.deserialize_and_load(
        *parts, backend=platform, execution_devices=[by_id[each] for each in ids]
    )


def _written(names: Names, value: object) -> bytes:
    class Writer(pickle.Pickler):
        def persistent_id(self, part: object) -> bytes | None:
            """A pytree's static parts are compared by identity, so they must be the reader's."""
            return None if isinstance(part, tuple | list | dict) else names.given_to(part)

        def reducer_override(self, part: object) -> Any:
            if not isinstance(part, jax.stages.Compiled):
                return NotImplemented
            devices = cast(Any, part.runtime_executable()).local_devices()
            place = devices[0].platform, [device.id for device in devices]
            return _loaded, (*place, serialize_executable.serialize(part))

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
                entry = _entry(names, function, args)
                if (data := cache.get(entry)) is not None:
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
