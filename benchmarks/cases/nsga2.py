"""pygmo's and pymoo's NSGA-II on ZDT1, population 100."""

import moocore

POPULATION, EVALS, REFERENCE = 100, 25_000, (1.1, 1.1)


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
