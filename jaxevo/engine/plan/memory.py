"""Refusing a search that cannot fit, before it is compiled."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.engine.run import steps
from jaxevo.engine.run.shapes import shapes_of, size_in_bytes
from jaxevo.engine.run.state import Record
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.engine.storage.result import Result

_COPIES_OF_RESULTS = 2  # the table's, and the caller's or a file's
_COPIES_OF_STATE = 6  # a step's input, output and children, as a rough guess before compiling
_LIMIT_FILES = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@functools.cache
def available() -> float:
    """The machine's memory, or its container's limit. Infinite where it cannot be read."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _LIMIT_FILES:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def of_device(device: jax.Device) -> float:
    """The bytes that JAX may use on `device`. A CPU has the machine's."""
    return (device.memory_stats() or {}).get("bytes_limit") or available()


def scratch_of(program: jax.stages.Compiled) -> int:
    """The bytes that a program needs on a device while it runs, beyond its inputs and outputs."""
    return getattr(program.memory_analysis(), "temp_size_in_bytes", 0)


def whole_need_of(program: jax.stages.Compiled) -> int:
    """`scratch_of`, with the inputs and outputs."""
    found = program.memory_analysis()
    return sum(
        getattr(found, f"{part}_size_in_bytes", 0) for part in ("temp", "argument", "output")
    )


def _state_and_result(task: Task, number: Array) -> tuple[Record, Result]:
    genomes = steps.first(task, number)
    fun = jnp.zeros((len(genomes), *(2,) * task.algorithm.several_objectives), task.space.dtype)
    record = steps.init(task, number, genomes, Values(fun, None))
    return record, steps.result(task, record)


def footprint(task: Task) -> tuple[int, int]:
    """The bytes that one run needs while it is worked on, and those that its result keeps."""
    record, result = shapes_of(_state_and_result, task.without_objective(), np.int32(0))
    return _COPIES_OF_STATE * size_in_bytes(record), _COPIES_OF_RESULTS * size_in_bytes(result)


def require(working: float, results: float = 0) -> None:
    """Raise unless that many bytes fit."""
    if working + results <= (limit := available()):
        return
    if results > working:
        what, fix = (
            "the results",
            "lower runs or history, or take the runs in parts with runs=range(a, b)",
        )
    else:
        what, fix = "the runs in hand", "lower the population, or the size of the problem"
    raise ValueError(
        f"This needs about {(working + results) / 1e9:,.1f} GB of memory, most of it for {what}, "
        f"and the machine has {limit / 1e9:,.1f} GB; {fix}."
    )


def require_on_device(needed: float, limit: float) -> None:
    """Raise unless a tile of one run fits."""
    if needed > limit:
        raise ValueError(
            f"One run needs about {needed / 1e9:,.1f} GB of memory, and the device has "
            f"{limit / 1e9:,.1f} GB; lower the population, or the size of the problem."
        )
