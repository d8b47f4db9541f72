"""Self-adaptive SBX (Deb, Karthik and Okabe, 2007)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxevo import ops, problems
from jaxevo.algorithms import SelfAdaptiveSBX
from jaxevo.spaces import Box
from jaxevo.studies import drawing, plots
from jaxevo.studies.cell import Cell, evals_to_target
from jaxevo.studies.papers import sbx_fronts
from jaxevo.studies.papers.page import Page, Rows, spread
from jaxevo.studies.study import Study
from jaxevo.types import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COST = "The full form takes about 20 minutes on two cores."
RUNS = 11
MUTATION = functools.partial(ops.polynomial_mutation, eta=50.0, width=10.0)

SOLVES = "Self-adaptive SBX reaches the optimum from afar, in the evaluations of Tables 1 to 3."
ON_A_LINE = "It does so with the line crossover that section 3 describes."
FIXED_STALLS = "With a fixed index, the line crossover stalls near the values of Tables 1 to 3."
BY_ADAPTING = "Adapting the index is what makes the difference."
ANY_ALPHA = "The value of alpha matters little."
POLYNOMIAL = "The evaluations grow polynomially with n, at the rates of Figures 5, 8 and 11."
CLAIMS = SOLVES, ON_A_LINE, FIXED_STALLS, BY_ADAPTING, ANY_ALPHA, POLYNOMIAL, sbx_fronts.CLAIM

Triple = tuple[float, float, float]  # the best, median and worst run


class Experiment(NamedTuple):
    n: int
    target: float
    budget: int
    mutation: float  # the adaptive runs' mutated genes per child
    alpha: float
    evals: Triple  # as published, like the next and the last
    fixed: dict[tuple[float, float], Triple]  # the baselines' values, by p_c and p_m
    alphas: tuple[float, ...]
    sizes: tuple[int, ...]
    growth: Callable[[np.ndarray], np.ndarray]


EXPERIMENTS = {
    "sphere": Experiment(
        30, 1e-3, 300_000, 0.0, 1.5, (151_800, 184_050, 213_450),
        {(0.9, 1 / 30): (1.24e3, 4.16e3, 4.30e3), (0.9, 0.0): (1.21e3, 4.13e3, 4.24e3)},
        (1.05, 1.2, 1.35, 1.5, 1.75, 2.0), (20, 30, 50, 100, 200), lambda n: n**2.21,
    ),
    "rosenbrock": Experiment(
        30, 1e-3, 10_000_000, 0.0, 1.4, (2_200_650, 6_832_950, 7_836_300),
        {(0.9, 1 / 30): (6.85e6, 7.44e6, 8.30e7), (0.9, 0.0): (9.94e6, 4.94e7, 5.19e7)},
        (1.05, 1.4, 2.0), (20, 30, 40), lambda n: n**3.496 / np.log(n) ** 9.147,
    ),
    "rastrigin": Experiment(
        20, 1e-4, 4_000_000, 0.2, 1.5, (287_822, 429_511, 569_597),
        {(0.9, 0.05): (319.523, 338.093, 342.363), (0.7, 0.01): (124.368, 210.929, 335.380)},
        (1.05, 1.5, 2.0, 3.0, 5.0, 8.0), (20, 30, 50, 100), lambda n: n**1.807,
    ),
}  # fmt: skip


def far_start(name: str, n: int) -> problems.Problem:
    """Unbounded, and started in [10, 15]."""
    space = Box(-np.inf, np.inf, shape=n, init=(10, 15))
    return dataclasses.replace(getattr(problems, name)(n), space=space)


def adaptive(name: str, n: int) -> SelfAdaptiveSBX:
    alpha, rate = EXPERIMENTS[name].alpha, EXPERIMENTS[name].mutation / n
    return SelfAdaptiveSBX(population=5 * n, mutation=MUTATION, alpha=alpha, mutation_rate=rate)


def paper_counts(cell: Cell) -> np.ndarray:
    """Of the runs that reached the target, the evaluations as the paper counts them."""
    counts = cell.result.history.diagnostics["paper_evals"][:, -1]
    return np.asarray(counts)[np.isfinite(evals_to_target(cell.result))]


def outcome(cell: Cell) -> dict[str, Json]:
    counts, evals = paper_counts(cell), evals_to_target(cell.result)
    if not len(counts):
        return {"solved": 0, **spread("value", cell.scores)}
    true = int(np.median(evals[np.isfinite(evals)]))
    return {"solved": len(counts), **spread("evaluations", counts, int), "true count": true}


def _is_near(measured: float, known: float, factor: float) -> bool:
    return known / factor <= measured <= known * factor


def _fixed_label(mode: str, rates: tuple[float, float]) -> str:
    return f"fixed, {mode}, p_c {rates[0]}, p_m {rates[1]:.2g}"


def _methods(name: str) -> dict[str, tuple[SelfAdaptiveSBX, dict[str, Json]]]:
    """The paper's three rows, with what it printed; then the other readings of them."""
    known, replace = EXPERIMENTS[name], dataclasses.replace
    usual = adaptive(name, known.n)
    rows = {"adaptive, masked": (usual, spread("published evaluations", known.evals, int))}
    for mode in "line", "masked":
        for rates, values in known.fixed.items():
            fixed = replace(usual, alpha=1.0, crossover_rate=rates[0], mutation_rate=rates[1])
            printed = spread("published value", values) if mode == "line" else {}
            rows[_fixed_label(mode, rates)] = replace(fixed, mode=mode), printed
    return rows | {
        "fixed at eta 0, masked": (replace(usual, alpha=1.0, eta=0.0), {}),
        "fixed, plain": (replace(usual, alpha=1.0, mode="plain"), {}),
        "adaptive, line": (replace(usual, mode="line"), {}),
    }


def _judge(page: Page, name: str, study: Study) -> None:
    known, found = EXPERIMENTS[name], {cell.algorithm: outcome(cell) for cell in study.cells}
    own, line, title = found["adaptive, masked"], found["adaptive, line"], name.title()
    median = own.get("evaluations", 0)
    page.check(
        SOLVES,
        2 * own["solved"] > RUNS and _is_near(median, known.evals[1], 1.5),
        title,
        f"{own['solved']} of {RUNS} runs, median {median:,} (published {known.evals[1]:,})",
    )
    page.check(ON_A_LINE, 2 * line["solved"] > RUNS, title, f"{line['solved']} of {RUNS} runs")
    for rates, values in known.fixed.items():
        value = np.median(study.cell(_fixed_label("line", rates)).scores)
        case, evidence = f"{title}, p_m {rates[1]:.2g}", f"{value:.3g} (published {values[1]:.3g})"
        page.check(FIXED_STALLS, _is_near(value, values[1], 3), case, evidence)
    rivals = {k: row for k, row in found.items() if k.startswith("fixed") and "masked" in k}
    label = max(rivals, key=lambda k: (rivals[k]["solved"], -rivals[k].get("true count", 0)))
    solved, count = rivals[label]["solved"], rivals[label].get("true count", np.inf)
    evidence = "with the mask, no fixed index solves it"
    if solved:
        evidence = (
            f'"{label}" solves {solved} of {RUNS} runs with {count:,} true evaluations, '
            f"against {own['solved']} with {own.get('true count', 0):,}"
        )
    page.check(
        BY_ADAPTING,
        solved < own["solved"] / 2 or count > 1.5 * own.get("true count", np.inf),
        title,
        evidence,
    )


def _one_function(page: Page, number: int, name: str) -> None:
    known, methods = EXPERIMENTS[name], _methods(name)
    problem, budget = far_start(name, known.n), page.pick(known.budget, min(known.budget, 600_000))
    call = {"runs": RUNS, "max_evals": budget, "target": known.target}
    study = page.study(name, {label: row[0] for label, row in methods.items()}, problem, **call)
    _judge(page, name, study)
    page.table(
        f"Table {number}: {problem.name}",
        f"The median of {RUNS} runs, with the best and the worst. Where some runs reached "
        f"{known.target:g} within {budget:,} evaluations, these are their evaluations as the paper "
        "counts them, beside the true count; otherwise they are the values reached.",
        [{"method": k, **outcome(study.cell(k)), **printed} for k, (_, printed) in methods.items()],
    )
    drawn = {k: study.cell(k).result for k in methods if "line" in k or k.startswith("adaptive")}
    figure = plots.plot_convergence(drawn, title=problem.name)
    page.figure(f"{name}-convergence", f"The best value so far on {problem.name}", figure)
    if name == "rastrigin":
        own = {"the mean of the best 15%": study.cell("adaptive, masked").result}
        figure = plots.plot_diagnostic(own, "eta", title=problem.name)
        figure.axes[0].set_xlim(0, np.max(study.cell("adaptive, masked").result.evals))
        page.figure(f"{name}-eta", "The adapted index over a run, as in Figure 9", figure)

    usual = adaptive(name, known.n)
    alphas = {f"alpha={alpha}": dataclasses.replace(usual, alpha=alpha) for alpha in known.alphas}
    cells = page.study(f"{name}-alpha", alphas, problem, **call).cells
    rows = [{"alpha": cell.settings["alpha"], **outcome(cell)} for cell in cells]
    medians = [row.get("evaluations", np.inf) for row in rows]
    evidence = f"medians from {min(medians):,} to {max(medians):,}"
    page.check(ANY_ALPHA, max(medians) < 1.5 * min(medians), name.title(), evidence)
    page.table(f"Alpha: {problem.name}", f"As in Table {number}.", rows)
    page.figure(f"{name}-alpha", "Evaluations against alpha", _bars(rows, "alpha", problem.name))


def _bars(rows: Rows, along: str, title: str, law: np.ndarray | None = None) -> "Figure":
    """The evaluations of the `rows` that have any; on logarithmic axes if there is a `law`."""
    axes = drawing.new_axes(title, along, "evaluations, as the paper counts them")
    x = [row[along] for row in rows]
    y, low, high = (
        [row.get(f"evaluations{end}", np.nan) for row in rows] for end in ("", "_low", "_high")
    )
    lines = {"measured": axes.plot(x, y, marker="o")[0]}
    axes.vlines(x, low, high)
    if law is not None:
        lines["the published law, through the published median"] = axes.plot(x, law, "--")[0]
        axes.set(xscale="log", yscale="log")
        axes.set_xticks(x, list(map(str, x)))
        axes.set_xticks([], minor=True)
    return drawing.finish(
        axes, lines, "points: the median successful run; bars: the best to the worst"
    )


def _scale_up(page: Page, name: str) -> None:
    known, rows = EXPERIMENTS[name], []
    for n in page.pick(known.sizes, known.sizes[:3]):
        growth = max(n / known.n, 1) ** (1 if name == "rastrigin" else 2.3)
        budget = round(max(known.budget, 400_000) * growth)
        call = {"runs": RUNS, "max_evals": budget, "target": known.target}
        (cell,) = page.study(f"{name}-{n}", adaptive(name, n), far_start(name, n), **call).cells
        rows.append({"n": n, "budget": budget, **outcome(cell)})
    if len(solved := [(row["n"], row["evaluations"]) for row in rows if row["solved"]]) > 1:
        sizes, medians = np.transpose(solved).astype(float)
        slope, theirs = (
            np.polyfit(np.log(sizes), np.log(y), 1)[0] for y in (medians, known.growth(sizes))
        )
        case = f"{name.title()}, n from {sizes[0]:.0f} to {sizes[-1]:.0f}"
        evidence = f"the power is {slope:.2f} (the published law gives {theirs:.2f} there)"
        page.check(POLYNOMIAL, abs(slope - theirs) < 0.3, case, evidence)
    cut = " The paper goes on to n = 200, which is left out for its cost." * (rows[-1]["n"] < 200)
    page.table(f"Scale-up: {name}", f"The population is 5n.{cut}", rows)
    law = known.growth(np.array([known.n, *(row["n"] for row in rows)], float))
    figure = _bars(rows, "n", f"{name}: scale-up", known.evals[1] * law[1:] / law[0])
    page.figure(f"{name}-scale-up", "Evaluations against the number of variables", figure)


def measure(page: Page) -> None:
    for number, name in enumerate(EXPERIMENTS, 1):
        if not (page.quick and name == "rosenbrock"):
            _one_function(page, number, name)
        if not page.quick or name == "sphere":
            _scale_up(page, name)
    sbx_fronts.measure(page, RUNS)
