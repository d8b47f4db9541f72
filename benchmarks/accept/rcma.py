"""Lozano, Herrera, Krasnogor and Molina (2004): 50 runs of 100,000 evaluations."""

from collections.abc import Iterator

import numpy as np

import jaxevo as je
from benchmarks.accept import Row
from jaxevo import problems

FIGURES = [
    (problems.sphere(25), 6.5e-101, np.median, 1e-103, 1e-98),
    (problems.rosenbrock(25), 2.2, np.mean, 1, 3.5),
    (problems.schwefel_1_2(25), 3.8e-7, np.median, 4e-8, 1e-6),
    (problems.rastrigin(25), 1.4, np.median, 0, 1e-8),
    (problems.griewank(25), 0.013, np.mean, 0.008, 0.03),
    (problems.linear_system(), 55, np.mean, 30, 90),
    (problems.chebyshev(), 140, np.mean, 90, 280),
    (problems.fm_sound(), 7.7, np.mean, 5, 12),
]


def rows() -> Iterator[Row]:
    for problem, published, statistic, low, high in FIGURES:
        call = {"key": 0, "algorithm": je.RCMA(), "runs": 50, "max_evals": 100_000}
        result = je.minimize(problem.fun, problem.space, **call)
        value, name = statistic(np.asarray(result.fun)), statistic.__name__
        share = np.mean(result.history.diagnostics["local_share"][:, -1])
        measured = f"{name} {value:.2g}, local share {share:.0%}"
        accepted = f"{name} {low:g} to {high:g}"
        yield Row(problem.name, f"mean {published:g}", measured, accepted, low <= value <= high)
