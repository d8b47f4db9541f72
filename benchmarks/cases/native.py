"""Against the fastest native libraries: float64, the same operators, and their own objectives."""

from functools import partial
from importlib.util import find_spec

import moocore
import numpy as np

import jaxevo as je
from benchmarks.cases import nsga2
from benchmarks.harness import Case, Side, jaxevo_job, on_every_core

N, POPULATION, BOUND, REFERENCE = 30, 100, 5.12, (1.1, 1.1)
EVALS = {"GA": 20_000, "SHADE": 20_000, "NSGA2": 25_000, "CMAES": 7000}


def genoxide_run(name: str, seed: int) -> tuple[int, float]:
    import genoxide as gx

    shared = {"population_size": POPULATION, "seed": seed}
    breeding = {"crossover": gx.SimulatedBinaryCrossover(eta=15), "crossover_rate": 0.9}
    breeding |= {"mutation": gx.PolynomialMutation(eta=20, rate=1 / N), "mutation_rate": 1.0}
    if name == "NSGA2":
        problem, own = (
            gx.problems.Zdt1(N),
            {"objectives": ["minimize"] * 2, "eliminate_duplicates": False},
        )
        found = gx.Nsga2(problem.genome, **own, **shared, **breeding).run(
            problem, evaluations=EVALS[name]
        )
        return found.evaluations, moocore.hypervolume(found.front_objectives, ref=REFERENCE)
    box, shared = gx.Real([(-BOUND, BOUND)] * N), shared | {"objective": "minimize"}
    search = {
        "GA": lambda: gx.Ga(box, select=gx.Tournament(2), **shared, **breeding),
        "SHADE": lambda: gx.De(box, **shared),
        "CMAES": lambda: gx.Cmaes(box, objective="minimize", seed=seed),
    }[name]()
    found = search.run(gx.problems.Rosenbrock(N), evaluations=EVALS[name])
    return found.evaluations, found.best_fitness


def pygmo_ga_run(seed: int) -> tuple[int, float]:
    """On pygmo's own compiled Rosenbrock, whose box is [-5, 10]: a Python one would slow it."""
    import pygmo

    generations = EVALS["GA"] // POPULATION - 1
    sga = pygmo.sga(generations, crossover="sbx", eta_c=15, m=1 / N, param_m=20, seed=seed)
    first = pygmo.population(pygmo.rosenbrock(N), POPULATION, seed=seed)
    last = pygmo.algorithm(sga).evolve(first)
    return last.problem.get_fevals(), last.champion_f[0]


def modcma_run(adaptation: str, seed: int) -> tuple[int, float]:
    """On ioh's bbob f8, which is Rosenbrock's function with a shift."""
    import ioh
    from modcma import c_maes

    c_maes.utils.set_seed(seed + 1)
    problem, modules = ioh.get_problem(8, 1, N), c_maes.parameters.Modules()
    modules.matrix_adaptation = getattr(c_maes.options.MatrixAdaptationType, adaptation)
    modules.active, start = True, np.random.default_rng(seed).uniform(-4, 4, N)
    settings = c_maes.parameters.Settings(N, modules, budget=EVALS["CMAES"], sigma0=2.0, x0=start)
    c_maes.ModularCMAES(c_maes.Parameters(settings)).run(problem)
    return problem.state.evaluations, problem.state.current_best.y - problem.optimum.y


def case(name: str, runs: int, peers: dict) -> Case:
    call = {"algorithm": getattr(je, name), "runs": runs, "max_evals": EVALS[name]}
    if name == "NSGA2":
        title, quality = "ZDT1", "median hypervolume"
        call |= {"problem": je.problems.zdt1, "reference": REFERENCE}
    else:
        title, quality = f"Rosenbrock-{N}", "median best"
        call |= {"problem": partial(je.problems.rosenbrock, N)}
    theirs = (
        Side(label, on_every_core, {"one": run, "count": runs // 4}, "float64")
        for label, run in peers.items()
    )
    title = f"{title}, {runs} runs of {EVALS[name]:,} evaluations, and a quarter as many for a peer"
    return Case(title, quality, (Side(f"`{name}`", jaxevo_job, call, "float64"), *theirs))


_PYGMO = {"GA": {"pygmo": pygmo_ga_run}, "SHADE": {}, "NSGA2": {"pygmo": nsga2.pygmo_run}}
CASES = {
    f"native-{name.lower()}": case(
        name, runs, {"genoxide": partial(genoxide_run, name)} | _PYGMO[name]
    )
    for name, runs in {"GA": 256, "SHADE": 128, "NSGA2": 64}.items()
}
_MODCMA = ("CHOLESKY", "MATRIX") if find_spec("modcma") else ()  # it has no wheel for Python 3.13
CASES["native-cmaes"] = case(
    "CMAES",
    64,
    {f"modcma, {kind.lower()}": partial(modcma_run, kind) for kind in _MODCMA}
    | {"genoxide": partial(genoxide_run, "CMAES")},
)
