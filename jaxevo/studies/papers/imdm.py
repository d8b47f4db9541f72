"""Integer and decimal mutation (Moghadampour, 2011)."""

import dataclasses

import numpy as np

from jaxevo import problems
from jaxevo.algorithms import IMDM
from jaxevo.spaces import Box
from jaxevo.studies import plots
from jaxevo.studies.papers.page import Page, Rows, published
from jaxevo.studies.study import Study
from jaxevo.types import Json

COST = "The full form takes about 10 minutes on two cores, nearly all of it compiling."
_NEAREST = IMDM(code="gray", evaluate_copies=False)
ALGORITHMS = {
    "CoMu": dataclasses.replace(_NEAREST, operators="comu"),
    "CoMu + IM + DM": _NEAREST,
    "IM + DM": IMDM(operators="imdm"),
}
OFFSET = {"offset CoMu": IMDM(operators="comu")}
CALL: dict[str, Json] = {"runs": 50, "max_evals": 10_000, "target": 1e-6}
# As published, the cases of 27 with a better value, and those with fewer evaluations.
WINS = {"CoMu + IM + DM": (25, 20), "IM + DM": (21, 23)}

BETTER = {
    "CoMu + IM + DM": "Adding IM and DM to CoMu gives a better value in 93% of the cases.",
    "IM + DM": "IM and DM alone give a better value than CoMu in 78% of the cases.",
}
SOONER = "They take fewer evaluations than CoMu: in 74% of the cases with it, and 85% alone."
CELLS = "The mean values are those of Table 1."
ANYWHERE = "The operators help in general, and so also if the optimum is moved off the origin."
CLAIMS = *BETTER.values(), SOONER, CELLS, ANYWHERE


def cases() -> list[problems.Problem]:
    sizes, makers = (1, 2, 3, 5, 10, 50), (problems.ackley, problems.griewank, problems.rastrigin)
    wide = [dataclasses.replace(problems.rosenbrock(n), space=Box(-30, 30, shape=n)) for n in sizes]
    fixed = [problems.colville(), problems.schaffer_f6(), problems.schaffer_f7()]
    return [make(n) for make in makers for n in sizes] + wide + fixed


def _means(study: Study, label: str, measure: str = "value") -> np.ndarray:
    """For each case. All values that reach the target count as equal."""
    cells = [study.cell(label, name) for name in study.problems]
    if measure == "evaluations":
        return np.array([np.mean(cell.result.evals) for cell in cells])
    return np.array([np.maximum(cell.scores, CALL["target"]).mean() for cell in cells])


def wins(study: Study, label: str, measure: str = "value", baseline: str = "CoMu") -> int:
    """The cases in which `label` has a lower mean than the `baseline`."""
    return int(np.sum(_means(study, label, measure) < _means(study, baseline, measure)))


def _counts(page: Page, plain: Study, moved: Study) -> None:
    rows, cases = [], len(plain.problems)
    for label, (values, costs) in WINS.items():
        better = wins(plain, label)
        sooner = wins(plain, label, "evaluations")
        shifted = wins(moved, label)
        rows.append(
            {"operators": label, "better": better, "better, published": values, "sooner": sooner}
            | {"sooner, published": costs, "better, optimum shifted": shifted}
            | {"better than offset CoMu": wins(plain, label, baseline="offset CoMu")}
        )
        for claim, count, known in (BETTER[label], better, values), (SOONER, sooner, costs):
            evidence = f"{count} of {cases} (published {known} of 27)"
            page.check(claim, count / cases >= (known - 3) / 27, label, evidence)
        page.check(ANYWHERE, 2 * shifted > cases, label, f"better in {shifted} of {cases}")
    note = f"Of {cases} cases, those with a lower mean value, or fewer evaluations, than CoMu."
    page.table("Cases won", note, rows)


def _nearness(page: Page, plain: Study) -> None:
    known, rows = published("imdm"), []
    for label in plain.algorithms:
        printed = [
            float(known[name][f"{label.removeprefix('offset ')} mean"]) for name in plain.problems
        ]
        ratio = np.maximum(_means(plain, label), 1e-3) / np.maximum(printed, 1e-3)
        weaker, stronger = int(np.sum(ratio > 3)), int(np.sum(ratio < 1 / 3))
        near = len(ratio) - weaker - stronger
        rows.append({"operators": label, "near": near, "weaker": weaker, "stronger": stronger})
        if label in ALGORITHMS:
            evidence = f"{near} of {len(ratio)} within a factor of 3"
            page.check(CELLS, near >= 0.75 * len(ratio), label, evidence)
    note = "Cases within a factor of 3 of the published mean, or beyond. All below 0.001 are equal."
    page.table("Distance from the published table", note, rows)


def _cells(page: Page, plain: Study, moved: Study) -> None:
    known, rows, shown = published("imdm"), [], dict[str, Rows](value=[], evaluations=[])
    for name in plain.problems:
        lines: dict[str, Json] = {measure: {"problem": name} for measure in shown}
        for label in ALGORITHMS:
            cell = plain.cell(label, name)
            value = known[name][f"{label} mean"]
            evals = known[name][f"{label} evals"]
            row: dict[str, Json] = {"problem": name, "operators": label}
            row |= {"value": float(cell.scores.mean()), "published value": float(value)}
            row |= {"value, optimum shifted": float(moved.cell(label, name).scores.mean())}
            row |= {
                "evaluations": float(cell.result.evals.mean()),
                "published evaluations": int(evals),
            }
            lines["value"][label] = f"{row['value']:.2g} ({float(value):.2g})"
            lines["value"][f"{label}, shifted"] = f"{row['value, optimum shifted']:.2g}"
            lines["evaluations"][label] = f"{row['evaluations']:.0f} ({evals})"
            rows.append(row)
        for measure, line in lines.items():
            shown[measure].append(line)
    for measure, own in shown.items():
        note = f"The mean of {CALL['runs']} runs, with the published one in brackets."
        page.table(f"Table 1: {measure}", note, rows, own)


def measure(page: Page) -> None:
    chosen = page.pick(cases(), [problems.ackley(10), problems.rastrigin(5)])
    plain = page.study("plain", ALGORITHMS | OFFSET, chosen, **CALL)
    moved = page.study("shifted", ALGORITHMS, {p.name: p.shifted(0) for p in chosen}, **CALL)
    _counts(page, plain, moved)
    _nearness(page, plain)
    _cells(page, plain, moved)
    for name, study in ("ackley-10", plain), ("ackley-10-shifted", moved):
        figure = plots.plot_convergence(study.results("ackley-10"), title=name)
        page.figure(name, f"The best value so far on {name}", figure)
