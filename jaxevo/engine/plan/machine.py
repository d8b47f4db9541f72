"""The memory and cores that this process may use, a container's limits included."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of all above it, in both versions."""
    lines = ["0::/", f"1:{controller}:/"]
    with contextlib.suppress(OSError):
        lines += (ROOT / "proc/self/cgroup").read_text("utf-8", "replace").splitlines()
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if controller in controllers.split(",") or not controllers:
            own = PurePosixPath(name.lstrip("/"))
            for folder in own, *own.parents:
                yield ROOT / "sys/fs/cgroup" / (controller if controllers else "") / folder


def _numbers(*files: Path) -> list[int]:
    """Those in the files, or none if one is missing or says that there is no limit."""
    try:
        found = [int(word) for file in files for word in file.read_bytes().split()]
    except (OSError, ValueError):
        return []
    return found if all(number > 0 for number in found) else []


@functools.cache
def memory() -> float:
    """In bytes. Infinite where it cannot be read."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for group in _groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limits)


@functools.cache
def _quota() -> float:
    """The cores' worth of time that the process is allowed."""
    shares = [math.inf]
    for group in _groups("cpu"):
        older = group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        if len(found := _numbers(group / "cpu.max") or _numbers(*older)) == 2:
            shares.append(found[0] / found[1])
    return min(shares)


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _quota()))
