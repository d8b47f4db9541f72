"""Deb, Karthik and Okabe's hypervolumes: population 100, 500 generations, median of 11 runs."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxevo as je
from benchmarks.accept import Row

FIGURES = [
    (je.problems.zdt1(), [1.03] * 2, (0.7213, 0.7223), 0.7205),
    (je.problems.zdt2(), [1.03] * 2, (0.3885, 0.3893), 0.3875),
    (je.problems.dtlz2(), [1.056] * 3, (0.5565, 0.5698), 0.550),
]


def rows() -> Iterator[Row]:
    for problem, reference, published, least in FIGURES:
        for adaptive in False, True:
            algorithm = je.NSGA2(self_adaptive=adaptive, mutation_rate=1 / 30)
            search = partial(
                je.minimize, problem.fun, problem.space, key=0, algorithm=algorithm, runs=11
            )
            # An adaptive generation has no fixed cost, so a pilot finds the budget for 500.
            generations = np.median(
                search(max_evals=50_100).history.diagnostics["generation"][:, -1]
            )
            budget = 100 + round(50_000 * 500 / generations)
            volume = np.median(search(max_evals=budget).hypervolume(reference))
            name = f"{problem.name}, {'adaptive' if adaptive else 'fixed'}"
            measured = f"{volume:.4f} in {budget:,} evaluations"
            yield Row(name, str(published[adaptive]), measured, str(least), volume >= least)
