"""Score algorithms on COCO's 24 bbob functions: python -m benchmarks.bbob default pycma ...

The score is the share of 51 error targets, from 1e2 down to 1e-8, reached within the budget,
averaged over functions and instances. The default was tuned on instances 1 to 8 only.
"""

import argparse
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cocoex
import jax
import numpy as np

import jaxevo as je
from benchmarks.harness import CORES
from jaxevo.studies.names import algorithm_named

TARGETS = np.logspace(2, -8, 51)


def with_pycma(problem, n: int, budget: int, seed: int) -> float:
    import cma

    rng, values = np.random.default_rng(seed), []
    options = {"maxfevals": budget, "seed": seed, "verbose": -9, "verb_log": 0}
    options["ftarget"] = problem.best_value() + 1e-9
    counted = lambda x: values.append(problem(x)) or values[-1]  # noqa: E731
    cma.fmin2(counted, lambda: rng.uniform(-4, 4, n), 2.0, options, restarts=9)
    return min(values[:budget])


def shares(
    name: str, n: int, budget: int, instances: list[int], functions: list[int]
) -> np.ndarray:
    """The share of targets reached on each function."""
    jax.config.update("jax_enable_x64", True)
    cases = [(function, instance) for function in functions for instance in instances]
    problems = [cocoex.BareProblem("bbob", function, n, instance) for function, instance in cases]
    optima = [problem.best_value() for problem in problems]
    if name == "pycma":
        errors = [
            with_pycma(p, n, budget, seed) - p.best_value() for seed, p in enumerate(problems, 1)
        ]
    else:
        # The search sees the raw values; the optimum is used only for the score.
        result = je.minimize(
            je.host(lambda x, which: problems[which](x)),
            je.Box(-5, 5, shape=n),
            key=functions[0],
            algorithm=None if name == "default" else algorithm_named(name, {}),
            runs=len(cases),
            run_args=(np.arange(len(cases)),),
            max_evals=budget,
            history=0,
        )
        errors = np.asarray(result.fun) - optima
    reached = np.mean(np.asarray(errors)[:, None] <= TARGETS, axis=1)
    return reached.reshape(len(functions), -1).mean(axis=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", help="default, pycma, or any algorithm of jaxevo")
    parser.add_argument("-n", type=int, default=10, help="variables; the budget is 2,000 for each")
    parser.add_argument(
        "--instances", type=int, nargs=2, default=[11, 16], metavar=("FIRST", "LAST")
    )
    arguments = parser.parse_args()
    instances = list(range(arguments.instances[0], arguments.instances[1] + 1))
    parts = [list(range(first, 25, CORES)) for first in range(1, min(CORES, 24) + 1)]
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for name in arguments.names:
            score = partial(shares, name, arguments.n, 2000 * arguments.n, instances)
            each = np.concatenate(list(pool.map(score, parts)))[np.argsort(np.concatenate(parts))]
            detail = " ".join(f"{math.floor(100 * share)}" for share in each)
            print(f"{name}: {each.mean():.3f}   by function, %: {detail}", flush=True)
