"""Integer and decimal mutation (Moghadampour, 2011)."""

import dataclasses

import numpy as np

from jaxevo import problems
from jaxevo.algorithms import IMDM
from jaxevo.spaces import Box
from jaxevo.studies import plots
from jaxevo.studies.papers.page import Page, published
from jaxevo.studies.study import Study
from jaxevo.types import Json

COST = "The full form takes about 8 minutes on two cores, nearly all of it compiling."
ALGORITHMS = {
    "CoMu": IMDM(operators="comu"),
    "CoMu + IM + DM": IMDM(),
    "IM + DM": IMDM(operators="imdm"),
}
CALL: dict[str, Json] = {"runs": 50, "max_evals": 10_000, "target": 1e-6}
WINS = {"CoMu + IM + DM": 25, "IM + DM": 21}  # of 27 cases, as published


def cases() -> list[problems.Problem]:
    sizes, makers = (1, 2, 3, 5, 10, 50), (problems.ackley, problems.griewank, problems.rastrigin)
    wide = [dataclasses.replace(problems.rosenbrock(n), space=Box(-30, 30, shape=n)) for n in sizes]
    fixed = [problems.colville(), problems.schaffer_f6(), problems.schaffer_f7()]
    return [make(n) for make in makers for n in sizes] + wide + fixed


def wins(study: Study, label: str) -> int:
    """The cases in which `label` has a better mean than CoMu."""
    means = [
        [study.cell(each, name).scores.mean() for each in (label, "CoMu")]
        for name in study.problems
    ]
    return int(np.sum(np.less(*np.transpose(means))))


def measure(page: Page) -> None:
    chosen = page.pick(cases(), [problems.ackley(10), problems.rastrigin(5)])
    plain = page.study("plain", ALGORITHMS, chosen, **CALL)
    moved = page.study("shifted", ALGORITHMS, {p.name: p.shifted(0) for p in chosen}, **CALL)
    rows = [
        {
            "operators": label,
            "published": f"{count} of 27",
            "measured": f"{wins(plain, label)} of {len(chosen)}",
            "optimum shifted": f"{wins(moved, label)} of {len(chosen)}",
        }
        for label, count in WINS.items()
    ]
    page.table("Cases better than CoMu", "By the mean best value of 50 runs.", rows)

    known, values, costs = published("imdm"), [], []
    for name in plain.problems:
        cells, printed = {label: plain.cell(label, name) for label in ALGORITHMS}, known[name]
        own = {
            k: f"{c.scores.mean():.2g} ({float(printed[k + ' mean']):.2g})"
            for k, c in cells.items()
        }
        shifted = {f"shifted {k}": f"{moved.cell(k, name).scores.mean():.2g}" for k in ALGORITHMS}
        values.append({"problem": name, **own, **shifted})
        own = {
            k: f"{c.result.evals.mean():.0f} ({printed[k + ' evals']})" for k, c in cells.items()
        }
        costs.append({"problem": name, **own})
    page.table("Table 1: values", "The mean best value: measured (published).", values)
    page.table("Table 1: evaluations", "The mean, stopping at 1e-6: measured (published).", costs)
    for name, study in ("ackley-10", plain), ("ackley-10-shifted", moved):
        page.figure(name, plots.plot_convergence(study.results("ackley-10"), title=name))
