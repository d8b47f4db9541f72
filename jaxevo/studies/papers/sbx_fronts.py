"""Self-adaptive SBX in NSGA-II: section 6 of Deb, Karthik and Okabe (2007)."""

import dataclasses

import numpy as np

from jaxevo import problems
from jaxevo.algorithms import NSGA2
from jaxevo.studies import statistics
from jaxevo.studies.cell import Cell
from jaxevo.studies.labels import sweep
from jaxevo.studies.papers.page import Page, spread

CLAIM = "In NSGA-II, adapting with alpha 1.7 gives a larger hypervolume than a fixed index."
REFERENCES = {"zdt1-30": [1.03] * 2, "zdt2-30": [1.03] * 2, "dtlz2-12": [1.056] * 3}
VOLUMES = {  # best, median and worst; None is the fixed index
    "zdt1-30": {
        None: (0.72745, 0.72133, 0.72075),
        1.05: (0.72768, 0.68531, 0.62985),
        1.2: (0.73949, 0.72203, 0.56250),
        1.5: (0.72908, 0.72222, 0.61360),
        1.7: (0.73984, 0.72228, 0.72210),
        2.0: (0.72282, 0.72238, 0.72196),
    },
    "zdt2-30": {
        None: (0.38883, 0.38846, 0.38800),
        1.05: (0.38959, 0.37661, 0.15350),
        1.2: (0.38940, 0.38912, 0.38874),
        1.5: (0.38957, 0.38920, 0.38891),
        1.7: (0.39040, 0.38930, 0.38890),
        2.0: (0.38942, 0.38922, 0.38880),
    },
    "dtlz2-12": {None: (0.55993, 0.55645, 0.55539), 1.7: (0.57461, 0.56975, 0.56597)},
}


def _generations(cell: Cell) -> int:
    return round(np.median(cell.result.history.diagnostics["generation"][:, -1]))


def measure(page: Page, runs: int) -> None:
    chosen = page.pick([problems.zdt1(), problems.zdt2(), problems.dtlz2()], [problems.zdt1()])
    call = {"runs": runs, "reference": {each.name: REFERENCES[each.name] for each in chosen}}
    standard, usual = NSGA2(mutation_rate=1 / 30), NSGA2(self_adaptive=True, mutation_rate=1 / 30)
    cells = fixed = page.study("fronts-fixed", standard, chosen, max_evals=50_100, **call).cells
    for swap, alphas in (True, [1.05, 1.2, 1.5, 1.7, 2.0]), (False, [1.7]):
        # An adaptive generation has no fixed cost, so a pilot finds the budget for 500 of them.
        own, name = dataclasses.replace(usual, swap=swap), "fronts" if swap else "fronts-unswapped"
        pilot = page.study(f"{name}-pilot", own, chosen, max_evals=50_100, **call)
        budgets = {cell.problem: 100 + 50_000 * 500 // _generations(cell) for cell in pilot.cells}
        cells += page.study(name, sweep(own, alpha=alphas), chosen, max_evals=budgets, **call).cells

    rows = []
    for base in fixed:
        for cell in (cell for cell in cells if cell.problem == base.problem):
            alpha, swap = None if cell is base else cell.settings["alpha"], cell.settings["swap"]
            if alpha not in VOLUMES[cell.problem]:
                continue
            method = "fixed" if cell is base else "adaptive" + ", no swap" * (not swap)
            row = {"problem": cell.problem, "method": method, "alpha": alpha}
            row |= spread("hypervolume", cell.scores) | spread(
                "published", VOLUMES[cell.problem][alpha]
            )
            rows.append(row | {"generations": _generations(cell), "evaluations": cell.max_evals})
            if alpha == 1.7 and swap:
                p, share = statistics.mann_whitney(base.scores, cell.scores)
                medians = f"{np.median(cell.scores):.4f} against {np.median(base.scores):.4f}"
                page.check(
                    CLAIM, p < 0.05 and share > 0.5, cell.problem, f"{medians} (p = {p:.2f})"
                )
    note = f"The median hypervolume of {runs} runs, with the least and the greatest."
    page.table("Table 4: NSGA-II", note, rows)
