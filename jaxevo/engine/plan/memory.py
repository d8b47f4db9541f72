"""Refusing a search that cannot fit, before it is compiled."""

import jax

from jaxevo.engine.plan import machine
from jaxevo.engine.run import steps
from jaxevo.engine.run.shapes import shapes_of, size_in_bytes
from jaxevo.engine.run.state import Record
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import Result
from jaxevo.types import PyTree

_COPIES_OF_RESULTS = 2  # the table's, and the caller's or a file's
_COPIES_OF_STATE = 6  # a step's input, output and children, as a rough guess before compiling


def of_device(device: jax.Device) -> float:
    """The bytes that JAX may use on `device`. A CPU has the machine's."""
    return (device.memory_stats() or {}).get("bytes_limit") or machine.memory()


def scratch_of(program: jax.stages.Compiled) -> int:
    """The bytes that a program needs on a device while it runs, beyond its inputs and outputs."""
    return getattr(program.memory_analysis(), "temp_size_in_bytes", 0)


def whole_need_of(program: jax.stages.Compiled) -> int:
    """`scratch_of`, with the inputs, and the outputs that do not take the place of any."""
    found, parts = program.memory_analysis(), ("temp", "argument", "output", "alias")
    *held, reused = (getattr(found, f"{part}_size_in_bytes", 0) for part in parts)
    return sum(held) - reused


def _state_and_result(task: Task, aux: PyTree) -> tuple[Record, Result]:
    record = steps.with_blank_values(task, aux)
    return record, steps.result(task, record)


def footprint(task: Task, aux: PyTree = None) -> tuple[int, int]:
    """The bytes that one run needs while it is worked on, and those that its result keeps.

    `aux` has the shapes of one point's.
    """
    record, result = shapes_of(_state_and_result, task.without_objective(), aux)
    return _COPIES_OF_STATE * size_in_bytes(record), _COPIES_OF_RESULTS * size_in_bytes(result)


def spare() -> float:
    """The bytes that the states of runs may take while they are not being worked on."""
    return machine.memory() / 8


def state_bytes(task: Task) -> int:
    return footprint(task)[0] // _COPIES_OF_STATE


def require(working: float, results: float = 0) -> None:
    """Raise unless that many bytes fit."""
    if working + results <= (limit := machine.memory()):
        return
    if results > working:
        what = "the results"
        fix = "lower runs or history, or take the runs in parts with runs=range(a, b)"
    else:
        what, fix = "the runs in hand", "lower the population, or the size of the problem"
    raise ValueError(
        f"This needs about {(working + results) / 1e9:,.1f} GB of memory, most of it for {what}, "
        f"and the machine has {limit / 1e9:,.1f} GB; {fix}."
    )


def require_for_points(task: Task, runs: int, working: float, results: float) -> None:
    """`require`, for a search that may need that many bytes because it keeps its points."""
    limit = machine.memory()
    if not task.log_rows or working + results <= limit:
        return
    each = size_in_bytes(task.point) + 2 * task.space.dtype.itemsize
    raise ValueError(
        f"keep_points=True would keep {runs * task.log_rows:,} points, which take "
        f"{runs * task.log_rows * each / 1e9:,.1f} GB. With its working copies the search needs "
        f"about {(working + results) / 1e9:,.1f} GB of memory, and the machine has "
        f"{limit / 1e9:,.1f} GB; lower max_evals or runs, or leave keep_points out."
    )


def require_on_device(needed: float, limit: float) -> None:
    """Raise unless a tile of one run fits."""
    if needed > limit:
        raise ValueError(
            f"One run needs about {needed / 1e9:,.1f} GB of memory, and the device has "
            f"{limit / 1e9:,.1f} GB; lower the population, or the size of the problem."
        )
