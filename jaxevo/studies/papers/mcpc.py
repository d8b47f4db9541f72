"""Self-adaptive multiple crossovers per couple."""

import time
from collections.abc import Mapping

import numpy as np

from jaxevo import problems
from jaxevo.algorithms import MCPC, Algorithm
from jaxevo.engine import minimize
from jaxevo.studies import plots
from jaxevo.studies.papers.page import Page
from jaxevo.types import Json

COST = "The full form takes about 2 minutes on two cores."
BUDGET = 501_000  # 500 generations
PUBLISHED = {  # crossovers per couple, and the running time saved
    "easom": {(2, "E1"): ("2.5-2.8", "38%"), (2, "E2"): ("2.3-2.6", "34%")},
    "schwefel": {
        (2, "E1"): ("2.6-2.8", "22%"),
        (2, "E2"): ("2.3-2.6", "21%"),
        (3, "E1"): ("4.5-5.6", "50%"),
        (3, "E2"): ("5.2-6.3", "48%"),
    },
}


def _seconds(
    page: Page, problem: problems.Problem, algorithms: Mapping[str, Algorithm]
) -> dict[str, float]:
    """The least time of several calls of each algorithm, turn about."""
    times = dict.fromkeys(algorithms, np.inf)
    call: dict[str, Json] = {"key": page.key, "runs": range(8), "max_evals": BUDGET}
    for _ in range(page.pick(7, 3)):
        for label, algorithm in algorithms.items():
            began = time.perf_counter()
            minimize(problem.fun, problem.space, algorithm=algorithm, **call)
            times[label] = min(times[label], time.perf_counter() - began)
    return times


def measure(page: Page) -> None:
    rows, runs = [], page.pick(50, 8)
    for name in page.pick(["easom", "schwefel"], ["schwefel"]):
        problem, known = getattr(problems, name)(), {"single": ("1", "")}
        algorithms = {"single": MCPC(crossovers_per_couple=1)}
        for (bits, variant), figures in PUBLISHED[name].items():
            algorithms[f"{bits} bits, {variant}"] = MCPC(label_bits=bits, variant=variant)
            known[f"{bits} bits, {variant}"] = figures
        study = page.study(name, algorithms, problem, runs=runs, max_evals=BUDGET)
        times = _seconds(page, problem, algorithms)
        for cell in study.cells:
            label, found = cell.algorithm, cell.result.history.diagnostics
            rows.append(
                {
                    "problem": name,
                    "method": label,
                    "k, published": known[label][0],
                    "k": f"{found['crossovers_per_couple'][:, 20:].mean():.2f}",
                    "label": f"{found['label'][:, 20:].mean():.2f}" if "label" in found else "",
                    "quality": f"{cell.scores.mean() / problem.optimum:.4f}",
                    "selections saved": f"{1 - found['selections'][:, -1].mean() / 500_000:.0%}",
                    "time saved, published": known[label][1],
                    "time saved": f"{1 - times[label] / times['single']:.0%}",
                }
            )
        results, title = study.results(), problem.name
        page.figure(
            f"{name}-crossovers",
            plots.plot_diagnostic(results, "crossovers_per_couple", title=title),
        )
        curves = plots.plot_convergence(results, optimum=problem.optimum, title=title)
        page.figure(f"{name}-convergence", curves)
    note = (
        f"Means of {runs} runs; k, the crossovers per couple, from generation 100 on. Quality is "
        "the best value over the optimum, published as 1.0 (0.9998 for single crossover on Easom)."
    )
    page.table("Crossovers per couple", note, rows)
