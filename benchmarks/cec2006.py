"""The default on CEC 2006's constrained problems, as pygmo has them: python -m benchmarks.cec2006

Three runs of 50,000 evaluations on each, all but g20 and g22, with no gradient. A run succeeds if
it ends feasible and within 1e-4 of the best known value; an equality is met within 1e-4. Only
the problems with odd numbers were looked at while the default was tuned.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pygmo

import jaxevo as je
from benchmarks.harness import CORES


def evaluations(number: int, runs: int = 3, key: int = 0) -> list[int | None]:
    """What each run took to succeed."""
    jax.config.update("jax_enable_x64", True)
    problem = pygmo.problem(known := pygmo.cec2006(prob_id=number))
    target, split = problem.fitness(known.best_known())[0] + 1e-4, 1 + problem.get_nec()
    result = je.minimize(
        je.host(lambda x: problem.fitness(x)[0]),
        je.Box(*problem.get_bounds()),
        equalities=lambda x: problem.fitness(x)[1:split],
        constraints=lambda x: problem.fitness(x)[split:],
        key=key,
        runs=runs,
        max_evals=50_000,
        target=target,
        history=0,
    )
    reached = result.status == je.Status.TARGET_REACHED
    return [int(evals) if done else None for evals, done in zip(result.evals, reached, strict=True)]


if __name__ == "__main__":
    numbers = [*map(int, sys.argv[1:])] or [n for n in range(1, 25) if n not in (20, 22)]
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        found = []
        for number, evals in zip(numbers, pool.map(evaluations, numbers), strict=True):
            print(f"g{number:02}: {evals}", flush=True)
            found += evals
    print(f"{np.count_nonzero(found)} of {len(found)} runs")
