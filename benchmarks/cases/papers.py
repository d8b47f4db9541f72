"""The binary GA, MCPC, IMDM and CCO against NumPy versions that get every core."""

from functools import partial

import jaxevo as je
from benchmarks import numpy_versions as plain
from benchmarks.harness import Case, Side, jaxevo_job, on_every_core

RUNS = 256


def numpy_side(name: str, version, batch: int, runs: int = RUNS, **settings) -> Side:
    """`batch` runs go in one array: the fastest of several sizes that were measured."""
    one = partial(version, runs=batch, **settings)
    return Side(name, on_every_core, {"one": one, "count": runs // batch})


def both_numpy_sides(version, batch: int, **settings) -> tuple[Side, Side]:
    return (
        numpy_side("NumPy, a coin per gene", version, batch, tuned=False, **settings),
        numpy_side("NumPy, sparse mutation", version, batch, **settings),
    )


def case(title: str, problem, algorithm, evals: int, *others: Side, runs: int = RUNS) -> Case:
    ours = {"problem": problem, "algorithm": algorithm, "runs": runs, "max_evals": evals}
    sides = Side(f"`{algorithm.__name__}`", jaxevo_job, ours), *others
    return Case(f"{title}, {runs} runs of {evals:,} evaluations", "median best", sides)


CASES = {
    "bits": case(
        "OneMax-256, population 100",
        je.problems.onemax,
        je.GA,
        20_000,
        *both_numpy_sides(plain.onemax_ga, 128, generations=199),
    ),
    "mcpc": case(
        "Schwefel-5, population 1000",
        je.problems.schwefel,
        je.MCPC,
        501_000,
        numpy_side("NumPy, 8 runs", plain.mcpc, 4, runs=8, generations=500),
        runs=64,
    ),
}
for _name in "rosenbrock", "rastrigin":
    _problem, _fun = partial(getattr(je.problems, _name), 10), getattr(plain, _name)
    CASES[f"imdm-{_name}"] = case(
        f"{_name.title()}-10",
        _problem,
        je.IMDM,
        10_000,
        *both_numpy_sides(plain.imdm, 128, evals=10_000, fun=_fun),
    )
    CASES[f"cco-{_name}"] = case(
        f"{_name.title()}-10",
        _problem,
        je.CCO,
        39_700,
        *both_numpy_sides(plain.cco, 32, generations=99, fun=_fun),
    )
