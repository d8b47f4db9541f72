"""Moghadampour (2011): 27 cases, 50 runs of 10,000 evaluations, stopping at 1e-6."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

import jaxevo as je
from benchmarks.accept import Row
from jaxevo import problems


def cases() -> Iterator[problems.Problem]:
    for n in 1, 2, 3, 5, 10, 50:
        yield from (make(n) for make in (problems.ackley, problems.griewank, problems.rastrigin))
        yield dataclasses.replace(problems.rosenbrock(n), space=je.Box(-30, 30, shape=n))
    yield from (problems.colville(), problems.schaffer_f6(), problems.schaffer_f7())


def mean_best(problem: problems.Problem, operators: str) -> float:
    call = {"key": 0, "runs": 50, "max_evals": 10_000, "target": 1e-6, "history": 0}
    result = je.minimize(problem.fun, problem.space, algorithm=je.IMDM(operators=operators), **call)
    return float(np.mean(result.fun))


def rows() -> Iterator[Row]:
    wins = {"all": np.zeros(2, int), "imdm": np.zeros(2, int)}
    for problem in cases():
        both = problem, problem.shifted(0)
        comu = np.array([mean_best(each, "comu") for each in both])
        for operators, count in wins.items():
            count += np.array([mean_best(each, operators) for each in both]) < comu
        jax.clear_caches()
    for operators, name, published, least in (
        ("all", "CoMu + IM + DM", 25, 23),
        ("imdm", "IM + DM", 21, 20),
    ):
        plain, shifted = wins[operators]
        measured = f"{plain} of 27; optimum shifted: {shifted}"
        yield Row(f"{name} beats CoMu", f"{published} of 27", measured, str(least), plain >= least)
