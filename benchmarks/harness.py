"""Times the sides of a comparison turn about, each in a process of its own."""

import contextlib
import dataclasses
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
Job = Callable[[int], tuple[int, float]]  # seed -> evaluations made, quality reached


@dataclasses.dataclass(frozen=True)
class Side:
    """One contestant. `build(**settings)` runs in its process and returns the job to time."""

    name: str
    build: Callable[..., Job]
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    dtype: str = "float32"
    cpu_devices: int = 1  # JAX peers use several cores only as several devices


@dataclasses.dataclass(frozen=True)
class Case:
    """Sides on one problem. Speeds are compared with the first side's."""

    title: str
    quality: str
    sides: tuple[Side, ...]
    unit: tuple[str, float] = "M evals/s", 1e6


def jaxevo_job(
    problem: Callable[[], Any], algorithm: Callable[[], Any], reference: Any = None, **call: Any
) -> Job:
    """jaxevo through its public `minimize`. The quality is the median best value or hypervolume."""
    import jaxevo as je

    chosen = problem()

    def job(seed: int) -> tuple[int, float]:
        result = je.minimize(chosen.fun, chosen.space, key=seed, algorithm=algorithm(), **call)
        quality = result.fun if reference is None else result.hypervolume(reference)
        return int(np.sum(np.asarray(result.evals), dtype=np.int64)), float(np.median(quality))

    return job


_pools: list[ProcessPoolExecutor] = []


def on_every_core(
    one: Callable[[int], tuple[int, Any]], count: int, average: Any = np.median
) -> Job:
    """A job of `count` calls of `one(seed)`, spread over a process per core."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    pool = ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))
    _pools.append(pool)

    def job(seed: int) -> tuple[int, float]:
        evals, quality = zip(*pool.map(one, range(seed * count, (seed + 1) * count)), strict=True)
        return sum(evals), float(average(np.hstack(quality)))

    return job


def over_devices(one_run: Callable[[Any], Any], runs: int, evals: int) -> Job:
    """A job that vmaps `one_run(key)` over `runs` keys, split between JAX's local devices."""
    import jax

    program = jax.pmap(jax.vmap(one_run))

    def job(seed: int) -> tuple[int, float]:
        keys = jax.random.split(jax.random.key(seed), runs)
        best = np.asarray(program(keys.reshape(jax.local_device_count(), -1)))
        return runs * evals, float(np.median(best))

    return job


_job: Job


def _build(side: Side) -> None:
    global _job
    import jax

    jax.config.update("jax_enable_x64", side.dtype == "float64")
    jax.config.update("jax_num_cpu_devices", side.cpu_devices)
    _job = side.build(**side.settings)


def _time(seed: int) -> tuple[float, int, float]:
    began = time.perf_counter()
    evals, quality = _job(seed)
    return time.perf_counter() - began, evals, quality


def _peak_megabytes() -> float:
    """The peak of this process, or of its largest helper."""
    for pool in _pools:
        pool.shutdown()
    who = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    peak = max(resource.getrusage(each).ru_maxrss for each in who)
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def compare(case: Case, rounds: int) -> str:
    """A Markdown table of medians.

    The lead is the first row's over each. Set-up is the first call's time beyond the median.
    """
    with contextlib.ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        pools = [stack.enter_context(ProcessPoolExecutor(1, context)) for _ in case.sides]
        for pool, side in zip(pools, case.sides, strict=True):
            pool.submit(_build, side).result()
        turns = [
            [pool.submit(_time, seed).result() for pool in pools] for seed in range(rounds + 1)
        ]
        peaks = [pool.submit(_peak_megabytes).result() for pool in pools]
    lines = [
        f"{case.title}\n",
        f"| | dtype | {case.unit[0]} | lead | s | set-up, s | peak MB | {case.quality} |",
        "| --- " * 8 + "|",
    ]
    speeds = []
    for side, peak, (first, *timed) in zip(
        case.sides, peaks, zip(*turns, strict=True), strict=True
    ):
        seconds, _, quality = (statistics.median(column) for column in zip(*timed, strict=True))
        speeds.append(statistics.median(evals / took for took, evals, _ in timed))
        lines.append(
            f"| {side.name} | {side.dtype} | {speeds[-1] / case.unit[1]:.4g} "
            f"| {speeds[0] / speeds[-1]:.3g}x "
            f"| {seconds:.3g} | {max(first[0] - seconds, 0):.1f} | {peak:.0f} | {quality:.4g} |"
        )
    return "\n".join(lines) + "\n"
