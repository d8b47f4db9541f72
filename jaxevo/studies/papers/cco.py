"""The combined crossover operator (Jebari, Dik, Bouroumi and Ettouhami)."""

import numpy as np

from jaxevo import problems
from jaxevo.algorithms import CCO
from jaxevo.studies import plots
from jaxevo.studies.cell import Cell
from jaxevo.studies.papers.page import Page
from jaxevo.types import Json

COST = "The full form takes about 3 minutes on two cores."
RUNS, EQUAL_EVALUATIONS, EQUAL_GENERATIONS = 30, 10_000, 39_700
PUBLISHED = {  # relative error in percent, on F1 to F6
    "heuristic": (18, 5, 10, 10, 25, 20),
    "arithmetic": (7, 5, 15, 15, 18, 15),
    "SBX": (7, 6, 15, 10, 21, 15),
    "linear BGA": (5, 5, 10, 16, 22, 2),
    "CCO": (4, 3, 8, 3, 9, 1),
}
SINGLE = {
    name: CCO(crossovers=(each,)) for name, each in zip(PUBLISHED, CCO().crossovers, strict=False)
}
COMBINED = {"CCO": CCO(), "best child": CCO(criterion="best_child")}


def all_problems() -> list[problems.Problem]:
    return [
        problems.ackley(5),
        problems.cosine_mixture(10),
        problems.goldstein_price(),
        problems.griewank(5),
        problems.levy_montalvo(5),
        problems.paviani(),
    ]


def error(cell: Cell) -> float:
    return float(np.mean(np.abs(cell.scores - cell.optimum)))


def measure(page: Page) -> None:
    everything = all_problems()
    chosen, names = page.pick(everything, everything[-1:]), [each.name for each in everything]
    equal = page.study(
        "evaluations", SINGLE | COMBINED, chosen, runs=RUNS, max_evals=EQUAL_EVALUATIONS
    )
    longer = page.study("generations", COMBINED, chosen, runs=RUNS, max_evals=EQUAL_GENERATIONS)
    rows = []
    for study, suffix in (equal, ""), (longer, ", equal generations"):
        for label in study.algorithms:
            row: dict[str, Json] = {"method": label + suffix}
            for name in study.problems:
                known = f" ({PUBLISHED[label][names.index(name)]}%)" if label in PUBLISHED else ""
                row[name] = f"{error(study.cell(label, name)):.2g}{known}"
            rows.append(row)
    note = (
        f"The mean absolute error of {RUNS} runs of 10,000 evaluations; equal generations take "
        "39,700. In brackets is the published relative error, undefined for an optimum of 0."
    )
    page.table("Table 1", note, rows)
    last = chosen[-1]
    curves = plots.plot_convergence(equal.results(last.name), optimum=last.optimum, title=last.name)
    page.figure("convergence", curves)
    title = f"{last.name}: " + ", ".join(f"[{i}] {name}" for i, name in enumerate(SINGLE))
    page.figure(
        "wins", plots.plot_diagnostic({"CCO": longer["CCO", last.name]}, "wins", title=title)
    )
