"""The combined crossover operator (Jebari, Dik, Bouroumi and Ettouhami)."""

import itertools

import numpy as np

from jaxevo import problems
from jaxevo.algorithms import CCO
from jaxevo.studies import plots
from jaxevo.studies.cell import Cell
from jaxevo.studies.papers.page import Page, Rows
from jaxevo.studies.study import Study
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
COMBINED = {
    "CCO": CCO(criterion="printed"),
    "CCO, from the least": CCO(criterion="from_least"),
    "best child": CCO(criterion="best_child"),
}

BEST = "At 10,000 evaluations, CCO beats each single crossover on all six problems."
BY_GENERATION = (
    "It does, if all get as many generations, which costs CCO four times the evaluations."
)
ERRORS = "The relative errors are those of Table 1."
CLAIMS = BEST, BY_GENERATION, ERRORS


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


def _rows(study: Study) -> Rows:
    names, rows = [each.name for each in all_problems()], []
    for cell in study.cells:
        row = {"method": cell.algorithm, "evaluations": cell.max_evals, "problem": cell.problem}
        row["absolute error"] = error(cell)
        row["relative error, %"] = 100 * error(cell) / abs(cell.optimum) if cell.optimum else None
        if cell.algorithm in PUBLISHED:
            row["published, %"] = PUBLISHED[cell.algorithm][names.index(cell.problem)]
        rows.append(row)
    return rows


def _side_by_side(rows: Rows, column: str) -> Rows:
    """A line for each method and budget, with a column for each problem."""
    lines: dict[Json, dict[str, Json]] = {}
    for row in (row for row in rows if row[column] is not None):
        head = {name: row[name] for name in ("method", "evaluations")}
        known = row.get("published, %") if column != "absolute error" else None
        text = f"{row[column]:.2g}" + f" ({known})" * (known is not None)
        lines.setdefault(tuple(head.values()), head)[row["problem"]] = text
    return list(lines.values())


def _judge(page: Page, claim: str, singles: Study, combined: Study) -> None:
    for label, name in itertools.product(("CCO", "CCO, from the least"), singles.problems):
        own = error(combined.cell(label, name))
        least, single = min((error(singles.cell(each, name)), each) for each in SINGLE)
        evidence = f"an error of {own:.2g}, against {least:.2g} for {single}"
        page.check(claim, own < least, f"{label}: {name}", evidence)


def measure(page: Page) -> None:
    chosen = page.pick(all_problems(), all_problems()[-1:])
    call = {"runs": RUNS, "max_evals": EQUAL_EVALUATIONS}
    equal = page.study("evaluations", SINGLE | COMBINED, chosen, **call)
    longer = page.study("generations", COMBINED, chosen, runs=RUNS, max_evals=EQUAL_GENERATIONS)
    _judge(page, BEST, equal, equal)
    _judge(page, BY_GENERATION, equal, longer)
    rows = _rows(equal) + _rows(longer)
    relative = [row for row in rows if row["relative error, %"] is not None]
    ratios = [
        row["relative error, %"] / row["published, %"]
        for row in relative
        if "published, %" in row and row["evaluations"] == EQUAL_EVALUATIONS
    ]
    near = sum(1 / 3 <= ratio <= 3 for ratio in ratios)
    smaller = sum(ratio < 1 / 3 for ratio in ratios)
    evidence = f"within a factor of 3 in {near}, and far smaller than printed in {smaller}"
    case = f"the {len(ratios)} cells where it is defined"
    page.check(ERRORS, 2 * near > len(ratios), case, evidence)

    note = (
        f"Equation 17 in percent, as the mean of {RUNS} runs, with the published one in brackets."
    )
    page.table("Table 1: relative errors", note, relative, _side_by_side(rows, "relative error, %"))
    note = "The mean distance from the optimal value, which is defined on every problem."
    page.table("Absolute errors", note, rows, _side_by_side(rows, "absolute error"))

    last = chosen[-1]
    drawn = {label: equal[label, last.name] for label in SINGLE} | {"CCO": longer["CCO", last.name]}
    figure = plots.plot_convergence(drawn, optimum=last.optimum, title=last.name)
    page.figure("convergence", "100 generations of each method, as in Figure 1", figure)
    title = f"{last.name}: " + ", ".join(f"[{i}] {name}" for i, name in enumerate(SINGLE))
    figure = plots.plot_diagnostic({"CCO": longer["CCO", last.name]}, "wins", title=title)
    page.figure("wins", "The generations in which each crossover's brood was kept", figure)
