"""Self-adaptive SBX (Deb, Karthik and Okabe, 2007)."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxevo import ops, problems
from jaxevo.algorithms import NSGA2, SelfAdaptiveSBX
from jaxevo.spaces import Box
from jaxevo.studies import plots
from jaxevo.studies.cell import Cell, evals_to_target
from jaxevo.studies.grid import sweep
from jaxevo.studies.papers.page import Page
from jaxevo.types import Json

COST = "The full form takes about 12 minutes on two cores."
RUNS = 11
MUTATION = functools.partial(ops.polynomial_mutation, eta=50.0, width=10.0)


class Experiment(NamedTuple):
    n: int
    target: float
    budget: int
    mutation: float  # the adaptive runs' mutated genes per child
    alpha: float
    published: str
    fixed: dict[tuple[float, float], str]  # the baselines' best values, by p_c and p_m
    alphas: tuple[float, ...]
    claim: str  # about alpha
    sizes: tuple[int, ...]
    growth: str


EXPERIMENTS = {
    "sphere": Experiment(
        30, 1e-3, 300_000, 0.0, 1.5, "152k / 184k / 213k",
        {(0.9, 1 / 30): "value 1.2e3 / 4.2e3 / 4.3e3", (0.9, 0.0): "value 1.2e3 / 4.1e3 / 4.2e3"},
        (1.05, 1.2, 1.35, 1.5, 1.75, 2.0), "little effect, best from 1.05 to 1.5",
        (20, 30, 50, 100, 200), "n^2.21",
    ),
    "rosenbrock": Experiment(
        30, 1e-3, 10_000_000, 0.0, 1.4, "2,201k / 6,833k / 7,836k",
        {(0.9, 1 / 30): "value 6.9e6 / 7.4e6 / 8.3e7", (0.9, 0.0): "value 9.9e6 / 4.9e7 / 5.2e7"},
        (1.05, 1.4, 2.0), "rises with alpha, best from 1.05 to 1.5",
        (20, 30, 40), "n^3.5 / (log n)^9.1",
    ),
    "rastrigin": Experiment(
        20, 1e-4, 4_000_000, 0.2, 1.5, "288k / 430k / 570k",
        {(0.9, 0.05): "value 320 / 338 / 342", (0.7, 0.01): "value 124 / 211 / 335"},
        (1.05, 1.5, 2.0, 3.0, 5.0, 8.0), "little effect, best at 3 with 221k / 343k / 719k",
        (20, 30, 50, 100), "n^1.81",
    ),
}  # fmt: skip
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


def far_start(name: str, n: int) -> problems.Problem:
    """Unbounded, and started in [10, 15]."""
    space = Box(-np.inf, np.inf, shape=n, init=(10, 15))
    return dataclasses.replace(getattr(problems, name)(n), space=space)


def adaptive(name: str, n: int) -> SelfAdaptiveSBX:
    rates = {"alpha": EXPERIMENTS[name].alpha, "mutation_rate": EXPERIMENTS[name].mutation / n}
    return SelfAdaptiveSBX(population=5 * n, mutation=MUTATION, **rates)  # type: ignore[arg-type]


def paper_counts(cell: Cell) -> np.ndarray:
    """Of the runs that reached the target, the evaluations as the paper counts them."""
    counts = cell.result.history.diagnostics["paper_evals"][:, -1]
    return np.asarray(counts)[np.isfinite(evals_to_target(cell.result))]


def _spread(values: Any, form: str) -> str:
    return " / ".join(form.format(value) for value in np.quantile(values, [0, 0.5, 1]))


def outcome(cell: Cell) -> dict[str, Json]:
    counts, evals = paper_counts(cell), evals_to_target(cell.result)
    solved = f"{len(counts)} of {len(evals)}"
    if not len(counts):
        return {"measured": "value " + _spread(cell.scores, "{:.2g}"), "solved": solved}
    true = f"{np.median(evals[np.isfinite(evals)]) / 1e3:,.0f}k"
    return {"measured": _spread(counts / 1e3, "{:,.0f}k"), "solved": solved, "true median": true}


def _one_function(page: Page, number: int, name: str) -> None:
    known = EXPERIMENTS[name]
    problem, usual = far_start(name, known.n), adaptive(name, known.n)
    budget = page.pick(known.budget, min(known.budget, 600_000))
    call = {"runs": RUNS, "max_evals": budget, "target": known.target}
    rows = {
        f"fixed, p_c {p_c}, p_m {p_m:.2g}": (
            dataclasses.replace(usual, alpha=1.0, crossover_rate=p_c, mutation_rate=p_m),
            text,
        )
        for (p_c, p_m), text in known.fixed.items()
    }
    rows["self-adaptive"] = usual, known.published
    if name == "sphere":
        rows["fixed at eta 0"] = dataclasses.replace(usual, alpha=1.0, eta=0.0), ""
        rows["self-adaptive, line"] = dataclasses.replace(usual, mode="line"), ""
    study = page.study(name, {label: row[0] for label, row in rows.items()}, problem, **call)
    page.table(
        f"Table {number}: {problem.name}",
        f"Best / median / worst of {RUNS} runs. Evaluations to {known.target:g} as the paper "
        f"counts them, among the runs that got there within {budget:,}; otherwise the values.",
        [
            {"method": label, "published": text, **outcome(study.cell(label))}
            for label, (_, text) in rows.items()
        ],
    )
    page.figure(f"{name}-convergence", plots.plot_convergence(study.results(), title=problem.name))
    own = {"self-adaptive": study.cell("self-adaptive").result}
    page.figure(f"{name}-eta", plots.plot_diagnostic(own, "eta", title=problem.name))

    alphas = {f"self-adaptive alpha={a}": dataclasses.replace(usual, alpha=a) for a in known.alphas}
    study = page.study(f"{name}-alpha", alphas, problem, **call)
    table = [{"alpha": cell.settings["alpha"], **outcome(cell)} for cell in study.cells]
    page.table(f"Alpha: {problem.name}", f"Published: {known.claim}.", table)
    page.figure(f"{name}-alpha", plots.plot_sweep(study, "alpha"))


def _scale_up(page: Page, name: str) -> None:
    known, rows, medians = EXPERIMENTS[name], [], {}
    for n in page.pick(known.sizes, known.sizes[:3]):
        growth = max(n / known.n, 1) ** (1 if name == "rastrigin" else 2.3)
        budget = round(max(known.budget, 400_000) * growth)
        call = {"runs": RUNS, "max_evals": budget, "target": known.target}
        (cell,) = page.study(f"{name}-{n}", adaptive(name, n), far_start(name, n), **call).cells
        rows.append({"n": n, "budget": budget, **outcome(cell)})
        if len(counts := paper_counts(cell)):
            medians[n] = np.median(counts)
    note = f"Population 5n. Published: {known.growth} up to n = 200."
    if len(medians) > 1:
        slope = np.polyfit(np.log(list(medians)), np.log(list(medians.values())), 1)[0]
        note += f" Measured: n^{slope:.2f} up to n = {max(medians)}."
    if rows[-1]["n"] < 200:
        note += " Larger sizes are left out for their cost."
    page.table(f"Scale-up: {name}", note, rows)


def _several_objectives(page: Page) -> None:
    chosen = page.pick([problems.zdt1(), problems.zdt2(), problems.dtlz2()], [problems.zdt1()])
    call = {"runs": RUNS, "reference": {each.name: REFERENCES[each.name] for each in chosen}}
    usual = NSGA2(self_adaptive=True, mutation_rate=1 / 30)
    fixed = page.study(
        "fronts-fixed", NSGA2(mutation_rate=1 / 30), chosen, max_evals=50_100, **call
    )

    def generations(cell: Cell) -> int:
        return round(np.median(cell.result.history.diagnostics["generation"][:, -1]))

    # An adaptive generation has no fixed cost, so a pilot finds the budget for 500 of them.
    pilot = page.study("fronts-pilot", usual, chosen, max_evals=50_100, **call)
    budgets = {cell.problem: 100 + 50_000 * 500 // generations(cell) for cell in pilot.cells}
    alphas = sweep(usual, alpha=[1.05, 1.2, 1.5, 1.7, 2.0])
    adapted, rows = page.study("fronts", alphas, chosen, max_evals=budgets, **call), []
    for cell in sorted(fixed.cells + adapted.cells, key=lambda c: list(VOLUMES).index(c.problem)):
        alpha = cell.settings["alpha"] if cell.settings["self_adaptive"] else None
        if known := VOLUMES[cell.problem].get(alpha):
            row = {"problem": cell.problem, "alpha": alpha or "fixed"}
            row["published"] = " / ".join(f"{volume:.4f}" for volume in known)
            row["measured"] = " / ".join(_spread(cell.scores, "{:.4f}").split(" / ")[::-1])
            rows.append({**row, "generations": generations(cell), "evaluations": cell.max_evals})
    page.table("Table 4: NSGA-II", f"Best / median / worst hypervolume of {RUNS} runs.", rows)


def measure(page: Page) -> None:
    for number, name in enumerate(EXPERIMENTS, 1):
        if not (page.quick and name == "rosenbrock"):
            _one_function(page, number, name)
        if not page.quick or name == "sphere":
            _scale_up(page, name)
    _several_objectives(page)
