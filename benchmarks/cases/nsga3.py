"""NSGA-III on DTLZ2, with one lattice of directions and the same operators on every side."""

from functools import partial

import moocore

import jaxevo as je
from benchmarks.harness import Case, Side, jaxevo_job, on_every_core
from jaxevo.ops.survival.directions import lattice

EVALS = 30_000


def genoxide_run(seed: int, objectives: int, divisions: int) -> tuple[int, float]:
    import genoxide as gx

    problem = gx.problems.Dtlz2(objectives)
    search = gx.Nsga3(
        problem.genome,
        objectives=["minimize"] * objectives,
        reference_directions=lattice(objectives, divisions),
        crossover=gx.SimulatedBinaryCrossover(eta=30),
        mutation=gx.PolynomialMutation(eta=20, rate=1 / (objectives + 9)),
        eliminate_duplicates=False,
        seed=seed,
    )
    result = search.run(problem, evaluations=EVALS)
    return result.evaluations, moocore.hypervolume(result.front_objectives, ref=[1.1] * objectives)


def pymoo_run(seed: int, objectives: int, divisions: int) -> tuple[int, float]:
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    problem = get_problem("dtlz2", n_var=objectives + 9, n_obj=objectives)
    result = minimize(problem, NSGA3(lattice(objectives, divisions)), ("n_eval", EVALS), seed=seed)
    return result.algorithm.evaluator.n_eval, moocore.hypervolume(result.F, ref=[1.1] * objectives)


def case(objectives: int, divisions: int) -> Case:
    size, shape = (
        len(lattice(objectives, divisions)),
        {"objectives": objectives, "divisions": divisions},
    )
    call = {"problem": partial(je.problems.dtlz2, objectives + 9, objectives=objectives)}
    call |= {"runs": 64, "max_evals": EVALS, "reference": [1.1] * objectives}

    def ours(name: str) -> Side:
        algorithm = partial(getattr(je, name), population=size)
        return Side(f"`{name}`", jaxevo_job, {"algorithm": algorithm, **call}, "float64")

    def peer(name: str, run, count: int) -> Side:
        settings = {"one": partial(run, **shape), "count": count}
        return Side(f"{name}, {count} runs", on_every_core, settings, "float64")

    return Case(
        f"DTLZ2, {objectives} objectives, population {size}, 64 runs of {EVALS:,} evaluations",
        "median hypervolume",
        (
            ours("NSGA3"),
            peer("genoxide", genoxide_run, 32),
            peer("pymoo", pymoo_run, 2),
            ours("MOEAD"),
        ),
    )


CASES = {"nsga3": case(3, 12), "nsga3-5": case(5, 5)}
