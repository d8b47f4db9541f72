"""Deb, Karthik and Okabe (2007): 11 runs, unbounded, started in [10, 15]."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxevo as je
from benchmarks.accept import Row


def paper_counts(problem, target: float, budget: int, **settings) -> tuple[np.ndarray, str]:
    """The counts, as the paper makes them, of the runs that reach `target` within `budget`."""
    mutation = partial(je.ops.polynomial_mutation, eta=50.0, width=10.0)
    result = je.minimize(
        problem.fun,
        je.Box(-np.inf, np.inf, shape=problem.space.size, init=(10, 15)),
        key=0,
        algorithm=je.SelfAdaptiveSBX(mutation=mutation, **settings),
        runs=11,
        max_evals=2 * budget,
        target=target,
    )
    counts = np.asarray(result.history.diagnostics["paper_evals"][:, -1])
    solved = np.asarray(result.status == je.Status.TARGET_REACHED) & (counts <= budget)
    if not solved.any():
        return counts[solved], "none solved"
    spread = " / ".join(f"{q / 1e3:,.0f}k" for q in np.quantile(counts[solved], [0, 0.5, 1]))
    true = np.median(result.evals[solved]) / 1e3
    return counts[solved], f"{solved.sum()} of 11: {spread} (true median {true:,.0f}k)"


def rows() -> Iterator[Row]:
    counts, text = paper_counts(je.problems.sphere(30), 1e-3, 1_000_000)
    passed = len(counts) == 11 and 140e3 <= np.median(counts) <= 220e3
    yield Row("sphere-30", "152k / 184k / 213k", text, "median 140-220k", passed)

    counts, text = paper_counts(je.problems.rosenbrock(30), 1e-3, 10_000_000, alpha=1.4)
    yield Row("Rosenbrock-30", "2,200k / 6,800k / 7,800k", text, "6 of 11", len(counts) >= 6)

    settings = {"population": 100, "mutation_rate": 0.01}
    counts, text = paper_counts(je.problems.rastrigin(20), 1e-4, 4_000_000, **settings)
    passed = len(counts) >= 10 and 330e3 <= np.median(counts) <= 600e3
    yield Row("Rastrigin-20", "288k / 430k / 570k", text, "10 of 11, median 330-600k", passed)
