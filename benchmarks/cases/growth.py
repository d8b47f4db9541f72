"""How the GA's cost grows at ten times each size, and what studies and checkpoints add."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import jaxevo as je
from benchmarks.harness import Case, Job, Side, jaxevo_job


def sized(name: str, kind, problem, n=30, population=100, runs=64, evals=20_000) -> Side:
    call = {"problem": partial(problem, n), "algorithm": partial(kind, population=population)}
    return Side(name, jaxevo_job, {**call, "runs": runs, "max_evals": evals})


def growth(kind, problem, runs: int) -> Case:
    side = partial(sized, kind=kind, problem=problem, runs=runs)
    return Case(
        f"`{kind.__name__}` on {problem(30).name}, population 100, {runs} runs of 20,000",
        "median best",
        (
            side("as stated"),
            side("10x runs", runs=10 * runs),
            side("10x budget", evals=200_000),
            side("10x population", population=1000),
            side("10x variables", n=300),
        ),
    )


def sweep_job(batched: bool) -> Job:
    problem, alphas = je.problems.rosenbrock(30), np.linspace(1.1, 2.6, 16) if batched else [1.5]
    algorithms = je.studies.sweep(je.SelfAdaptiveSBX(), alpha=alphas)

    def job(seed: int) -> tuple[int, float]:
        call = {"key": seed, "max_evals": 10_000}
        if not batched:
            (algorithm,) = algorithms.values()
            results = [
                je.minimize(problem.fun, problem.space, algorithm=algorithm, runs=1024, **call)
            ]
        else:
            results = je.studies.run(algorithms, problem, runs=64, **call).results().values()
        return 1024 * 10_000, float(np.median([result.fun for result in results]))

    return job


def watched_job(watched: bool) -> Job:
    def job(seed: int) -> tuple[int, float]:
        with tempfile.TemporaryDirectory() as folder:
            more = {"progress": True, "checkpoint": Path(folder) / "state"} if watched else {}
            call = {"runs": 4096, "max_evals": 250_000, **more}  # about a minute on two cores
            return jaxevo_job(je.problems.rosenbrock, je.GA, **call)(seed)

    return job


CASES = {
    "growth-ga": growth(je.GA, je.problems.rosenbrock, 32),
    "growth-rcma": growth(je.RCMA, je.problems.rosenbrock, 8),
    "growth-shade": growth(je.SHADE, je.problems.rosenbrock, 16),
    "growth-nsga2": growth(je.NSGA2, je.problems.zdt1, 8),
    "sweep": Case(
        "`SelfAdaptiveSBX` on Rosenbrock-30, 10,000 evaluations",
        "median best",
        (
            Side("one call of 1,024 runs", sweep_job, {"batched": False}),
            Side("16 values of alpha x 64 runs", sweep_job, {"batched": True}),
        ),
    ),
    "watched": Case(
        "`GA` on Rosenbrock-30, 4096 runs of 250,000 evaluations",
        "median best",
        (
            Side("plain", watched_job, {"watched": False}),
            Side("with a checkpoint and a bar", watched_job, {"watched": True}),
        ),
    ),
}
