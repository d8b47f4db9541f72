"""The binary GA, MCPC, IMDM and CCO against NumPy versions that get every core."""

from functools import partial

import jaxevo as je
from benchmarks import numpy_versions
from benchmarks.harness import Case, Side, jaxevo_job, on_every_core

RUNS = 256


def case(
    name: str, title: str, problem, algorithm, evals: int, plain, batch: int, runs=RUNS
) -> Case:
    """NumPy takes `batch` runs at a time: the fastest of 1, 4, 8, 32 and 128 that was measured."""
    ours = {"problem": problem, "algorithm": algorithm, "runs": RUNS, "max_evals": evals}
    theirs = {"one": partial(plain, runs=batch), "count": runs // batch}
    label = "NumPy" if runs == RUNS else f"NumPy, {runs} runs"
    sides = Side(name, jaxevo_job, ours), Side(label, on_every_core, theirs)
    return Case(f"{title}, {RUNS} runs of {evals:,} evaluations", "median best", sides)


_RASTRIGIN = partial(je.problems.rastrigin, 10)
CASES = {
    "bits": case(
        "`GA`",
        "OneMax-256, population 100",
        je.problems.onemax,
        je.GA,
        20_000,
        partial(numpy_versions.onemax_ga, generations=199),
        128,
    ),
    "mcpc": case(
        "`MCPC`",
        "Schwefel-5, population 1000",
        je.problems.schwefel,
        je.MCPC,
        501_000,
        partial(numpy_versions.mcpc, generations=500),
        4,
        runs=16,
    ),
    "imdm": case(
        "`IMDM`",
        "Rastrigin-10",
        _RASTRIGIN,
        je.IMDM,
        10_000,
        partial(numpy_versions.imdm, evals=10_000),
        128,
    ),
    "cco": case(
        "`CCO`",
        "Rastrigin-10",
        _RASTRIGIN,
        je.CCO,
        39_700,
        partial(numpy_versions.cco, generations=99),
        32,
    ),
}
