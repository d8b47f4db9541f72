"""NSGA-II on ZDT1, population 100."""

from functools import partial

import moocore

import jaxevo as je
from benchmarks.harness import Case, Side, jaxevo_job, on_every_core

POPULATION, EVALS, RUNS, REFERENCE = 100, 25_000, 256, (1.1, 1.1)


def pygmo_run(seed: int) -> tuple[int, float]:
    import pygmo

    nsga2 = pygmo.nsga2(EVALS // POPULATION - 1, cr=0.9, eta_c=15, m=1 / 30, eta_m=20, seed=seed)
    last = pygmo.algorithm(nsga2).evolve(pygmo.population(pygmo.zdt(1, 30), POPULATION, seed=seed))
    return last.problem.get_fevals(), moocore.hypervolume(last.get_f(), ref=REFERENCE)


def pymoo_run(seed: int, name="zdt1", reference=REFERENCE, **options) -> tuple[int, float]:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    result = minimize(get_problem(name, **options), NSGA2(POPULATION), ("n_eval", EVALS), seed=seed)
    return result.algorithm.evaluator.n_eval, moocore.hypervolume(result.F, ref=reference)


def ours(name: str, dtype: str = "float32", **settings) -> Side:
    call = {"problem": je.problems.zdt1, "runs": RUNS, "max_evals": EVALS, "reference": REFERENCE}
    return Side(name, jaxevo_job, {"algorithm": partial(je.NSGA2, **settings), **call}, dtype)


CASES = {
    "nsga2": Case(
        f"ZDT1, population {POPULATION}, {RUNS} runs of {EVALS:,} evaluations",
        "median hypervolume",
        (
            ours("`NSGA2`"),
            Side("pygmo, 16 runs", on_every_core, {"one": pygmo_run, "count": 16}, "float64"),
            Side("pymoo, 2 runs", on_every_core, {"one": pymoo_run, "count": 2}, "float64"),
            ours("`NSGA2`", "float64"),
            ours("`NSGA2`, self-adaptive", self_adaptive=True),
        ),
    )
}
