"""DTLZ1 to DTLZ4 beside pymoo's NSGA-III: python -m benchmarks.many_objectives default pymoo

Each cell is the median hypervolume, as a share of the box from 0 to 1.1 times the true front's
ends. pymoo has the directions and the generations of Deb and Jain (2014), and jaxevo gets as many
evaluations. With 8 objectives the volume is estimated, from the same 100,000 directions for all.
"""

import argparse
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import moocore
import numpy as np

import jaxevo as je
from benchmarks.harness import CORES
from jaxevo.ops.survival.directions import lattice
from jaxevo.studies.names import algorithm_named

DIRECTIONS = {
    3: lattice(3, 12),
    5: lattice(5, 6),
    8: np.vstack([lattice(8, 3), lattice(8, 2) / 2 + 1 / 16]),
}
GENERATIONS = {1: (400, 600, 750), 2: (250, 350, 500), 3: (1000,) * 3, 4: (600, 1000, 1250)}
SCALES = {3: 10.0, 5: 10.0, 8: 3.0}


def problem(number: int, objectives: int) -> je.problems.Problem:
    n = objectives + (4 if number == 1 else 9)
    return getattr(je.problems, f"dtlz{number}")(n, objectives=objectives)


def volume(values: np.ndarray, front: np.ndarray) -> float:
    shares = np.asarray(values, float) / (1.1 * front.max(axis=0))
    shares, corner = shares[np.all(shares < 1, axis=1)], np.ones(front.shape[1])
    if not len(shares):
        return 0.0
    if len(corner) <= 5:
        return moocore.hypervolume(shares, ref=corner)
    return moocore.hv_approx(shares, ref=corner, nsamples=10**5)


def by_pymoo(number: int, objectives: int, scale: float, budget: int, seed: int) -> np.ndarray:
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem
    from pymoo.problems.many.dtlz import ScaledProblem

    own = get_problem(
        f"dtlz{number}", n_var=problem(number, objectives).space.size, n_obj=objectives
    )
    own = own if scale == 1 else ScaledProblem(own, scale)
    return minimize(own, NSGA3(DIRECTIONS[objectives]), ("n_eval", budget), seed=seed).pop.get("F")


def medians(name: str, settings: argparse.Namespace, objectives: int, number: int) -> list[float]:
    """Unscaled, and scaled."""
    jax.config.update("jax_enable_x64", True)
    dtlz, size, found = problem(number, objectives), len(DIRECTIONS[objectives]), []
    budget = settings.evals or size * GENERATIONS[number][list(DIRECTIONS).index(objectives)]
    for scale in 1.0, SCALES[objectives]:
        units = scale ** np.arange(objectives)
        if name == "pymoo":
            values = [by_pymoo(number, objectives, scale, budget, i) for i in range(settings.runs)]
        else:
            own = {"population": size} if settings.matched else {}
            algorithm = None if name == "default" else algorithm_named(name, own)
            call = {"key": 0, "runs": settings.runs, "max_evals": budget, "algorithm": algorithm}
            values = je.minimize(
                lambda x, a: a * dtlz.fun(x), dtlz.space, args=(units,), **call
            ).fun
        found.append(np.median([volume(each / units, dtlz.front) for each in values]))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", help="default, any algorithm, or pymoo")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--objectives", type=int, nargs="+", default=[3, 5, 8], choices=[3, 5, 8])
    parser.add_argument("--evals", type=int, help="one budget for all, in place of the paper's")
    parser.add_argument("--matched", action="store_true", help="give jaxevo pymoo's population")
    settings = parser.parse_args()
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for objectives, name in itertools.product(settings.objectives, settings.names):
            cells = pool.map(partial(medians, name, settings, objectives), GENERATIONS)
            shown = " | ".join(f"{plain:.3f}, {scaled:.3f}" for plain, scaled in cells)
            print(f"| {objectives} | {name} | {shown} |", flush=True)
