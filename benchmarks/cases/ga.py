"""The generational GA on Rosenbrock-30, population 100."""

from functools import partial

import jax

import jaxevo as je
from benchmarks.harness import CORES, Case, Job, Side, jaxevo_job, on_every_core, over_devices

N, POPULATION, EVALS, RUNS = 30, 100, 20_000, 1024


def evosax_job(name: str, problem, population: int, runs: int, evals: int) -> Job:
    """One of evosax's algorithms with its default settings."""
    from evosax import algorithms

    chosen = problem()
    fun, low, high = jax.vmap(chosen.fun), chosen.space.lower, chosen.space.upper
    strategy = getattr(algorithms, name)(population, jax.numpy.zeros_like(low))
    params = strategy.default_params
    has_population = name in algorithms.population_based_algorithms

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        x, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, x, fun(x), state, params)[0], None

    def one_run(key):
        first_key, init_key, key = jax.random.split(key, 3)
        x = jax.random.uniform(first_key, (population, len(low)), minval=low, maxval=high)
        first = (x, fun(x)) if has_population else (x[0],)
        keys = jax.random.split(key, evals // population - has_population)
        return jax.lax.scan(generation, strategy.init(init_key, *first, params), keys)[
            0
        ].best_fitness

    return over_devices(one_run, runs, evals)


def pygmo_run(seed: int) -> tuple[int, float]:
    """pygmo's own compiled Rosenbrock, whose box is [-5, 10]: a Python one would slow it."""
    import pygmo

    generations = EVALS // POPULATION - 1
    sga = pygmo.sga(generations, crossover="sbx", eta_c=15, m=1 / N, param_m=20, seed=seed)
    first = pygmo.population(pygmo.rosenbrock(N), POPULATION, seed=seed)
    last = pygmo.algorithm(sga).evolve(first)
    return last.problem.get_fevals(), last.champion_f[0]


PROBLEM = partial(je.problems.rosenbrock, N)


def ours(name: str, algorithm=je.GA, runs=RUNS, evals=EVALS, dtype="float32") -> Side:
    algorithm = partial(algorithm, population=POPULATION)
    settings = {"problem": PROBLEM, "algorithm": algorithm, "runs": runs, "max_evals": evals}
    return Side(name, jaxevo_job, settings, dtype)


_EVOSAX = {"problem": PROBLEM, "population": POPULATION, "runs": RUNS, "evals": EVALS}
CASES = {
    "ga": Case(
        f"Rosenbrock-{N}, population {POPULATION}, {RUNS} runs of {EVALS:,} evaluations",
        "median best",
        (
            ours("`GA`"),
            Side(
                "evosax `SimpleGA`", evosax_job, {"name": "SimpleGA", **_EVOSAX}, cpu_devices=CORES
            ),
            Side("pygmo `sga`, 64 runs", on_every_core, {"one": pygmo_run, "count": 64}, "float64"),
            ours("`GA`", dtype="float64"),
            ours("`SelfAdaptiveSBX`", je.SelfAdaptiveSBX),
            ours("`GA`, one run", runs=None),
        ),
    ),
    "many": Case(
        f"`GA` on Rosenbrock-{N}, 5,000 evaluations",
        "median best",
        (ours("1,024 runs", evals=5000), ours("10,240 runs", runs=10 * RUNS, evals=5000)),
    ),
}
