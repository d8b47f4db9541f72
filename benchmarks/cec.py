"""Score algorithms on a CEC competition's functions: python -m benchmarks.cec default LSRTDE jSO

The score is the share of 56 error targets, from 1e3 down to 1e-8, reached within the budget. The
functions and the peers are minionpy's. The default was tuned on the suite of 2017.
"""

import argparse

import jax
import minionpy
import numpy as np

import jaxevo as je
from jaxevo.studies.names import algorithm_named

NUMBERS = {2014: range(1, 31), 2017: [1, *range(3, 31)], 2020: range(1, 11), 2022: range(1, 13)}
PEERS = "LSRTDE", "jSO", "LSHADE"
TARGETS = np.logspace(3, -8, 56)


def suite(year: int, n: int) -> list:
    return [getattr(minionpy, f"CEC{year}Functions")(number, n) for number in NUMBERS[year]]


def ours(functions: list, n: int, runs: int, **call) -> np.ndarray:
    """The errors, by function and by run, from one call of `minimize`."""

    def values(x, which):
        found = np.empty(len(x))
        for each in np.unique(which):  # minionpy is slow to change from one function to another
            found[which == each] = functions[each](x[which == each].tolist())
        return found

    which = np.repeat(np.arange(len(functions)), runs)
    with jax.enable_x64():
        fun, space = je.host(values, batched=True), je.Box(-100, 100, shape=n)
        result = je.minimize(fun, space, runs=len(which), run_args=(which,), history=0, **call)
        return np.reshape(np.asarray(result.fun), (-1, runs)) - [[f.f_opt] for f in functions]


def theirs(name: str, function, n: int, budget: int, seed: int) -> float:
    """The error of one run."""
    seen = []

    def recorded(x):
        seen.extend(values := function(x))
        return values

    bounds = [(-100, 100)] * n
    minionpy.Minimizer(recorded, bounds, algo=name, maxevals=budget, seed=seed).optimize()
    return min(seen[:budget]) - function.f_opt


def errors(name: str, settings: argparse.Namespace) -> np.ndarray:
    n, budget, runs, key = settings.n, settings.budget, settings.runs, settings.key
    functions, seeds = suite(settings.year, n), range(1 + key * runs, 1 + (key + 1) * runs)
    if name in PEERS:
        return np.array([[theirs(name, f, n, budget, seed) for seed in seeds] for f in functions])
    algorithm = None if name == "default" else algorithm_named(name, {})
    return ours(functions, n, runs, key=key, max_evals=budget, algorithm=algorithm)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", help=f"default, any algorithm, or {', '.join(PEERS)}")
    parser.add_argument("--year", type=int, default=2017, choices=sorted(NUMBERS))
    parser.add_argument("-n", type=int, default=10, help="variables")
    parser.add_argument("--budget", type=int, default=20_000)
    parser.add_argument("--runs", type=int, default=4, help="on each function")
    parser.add_argument("--key", type=int, default=0)
    settings = parser.parse_args()
    for name in settings.names:
        found = np.maximum(errors(name, settings), 0)
        medians = " ".join(f"{error:.2g}" for error in np.median(found, axis=1))
        score = np.mean(found[..., None] <= TARGETS)
        print(f"{name}: {score:.3f}  median errors: {medians}", flush=True)
