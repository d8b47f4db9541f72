"""The memetic algorithm with crossover hill-climbing (Lozano et al., 2004)."""

import functools
from collections.abc import Mapping

import numpy as np

from jaxevo import ops, problems
from jaxevo.algorithms import CHC, G3, MGG, RCMA, Algorithm, FamilyCompetition
from jaxevo.studies import plots
from jaxevo.studies.cell import Cell
from jaxevo.studies.papers.page import Page, published
from jaxevo.types import Json

COST = "The full form takes about 30 minutes on two cores."
SOLVED = 1e-8
USUAL, RATES = "n_it 3", (0.0625, 0.25, 1)


def all_problems() -> dict[str, problems.Problem]:
    sized = "sphere", "rosenbrock", "schwefel_1_2", "rastrigin", "griewank"
    applied = {
        name: getattr(problems, name)() for name in ("linear_system", "chebyshev", "fm_sound")
    }
    return {name: getattr(problems, name)(25) for name in sized} | applied


def _tables() -> dict[str, Mapping[str, Algorithm]]:
    """Each table's algorithms, under the labels of rcma.csv."""
    at_random = functools.partial(ops.negative_assortative_mating, candidates=1)
    walks = {n_it: ops.SolisWets(n_it=n_it) for n_it in (100, 1000, 5000)}
    rarely: dict[str, Json] = {"local_search_rate": 0.0625}
    usual, fixed = {USUAL: RCMA()}, {f"p_LS {p}": RCMA(local_search_rate=p) for p in RATES}
    return {
        "Table 1: rounds of hill-climbing": {
            f"n_it {n_it}": RCMA(n_it=n_it) for n_it in (*range(1, 11), 15, 20, 50)
        },
        "Table 2: mating and hill-climbing": {
            "neither": RCMA(mating=at_random, local_search=None),
            "no XHC": RCMA(local_search=None),
            "no NAM": RCMA(mating=at_random),
            **usual,
        },
        "Table 3: XLS against XHC": {
            "XLS": RCMA(local_search=ops.XLS(), **rarely),
            "p_LS 0.0625": RCMA(**rarely),
        },
        "Table 4: fixed chances of local search": fixed | usual,
        "Table 5: other methods": {
            "CHC": CHC(),
            **{f"CHC-SW-{n}": CHC(local_search=walk) for n, walk in walks.items()},
            **{f"G3-{n}": G3(offspring=n) for n in (*range(1, 11), 15, 20, 50)},
            **{
                f"SW-{n}": RCMA(mating=at_random, local_search=w, **rarely)
                for n, w in walks.items()
            },
            "FC": FamilyCompetition(),
            "MGG": MGG(),
            **usual,
        },
    }


def _best(cell: Cell) -> str:
    """The paper's B: the best value or, where the optimum counts as found, how often it was."""
    solved = np.mean(cell.scores < SOLVED)
    multimodal = cell.problem in ("rastrigin", "griewank", "fm_sound")
    return f"{solved:.0%}" if solved and multimodal else f"{cell.scores.min():.2g}"


def _write(page: Page, title: str, labels: list[str], cells: dict[tuple[str, str], Cell]) -> None:
    known = published("rcma")
    for measure, own in ("mean", lambda cell: f"{cell.scores.mean():.2g}"), ("best", _best):
        rows = [
            {"": label}
            | {
                name: f"{own(cell)} ({known.get(label, {}).get(f'{name} {measure}', 'none')})"
                for (each, name), cell in cells.items()
                if each == label
            }
            for label in labels
        ]
        note = "The mean" if measure == "mean" else "The best value, or the share below 1e-8"
        rows = [row for row in rows if len(row) > 1]
        page.table(f"{title}, {measure}", f"{note}: measured (published).", rows)


def measure(page: Page) -> None:
    chosen, tables = all_problems(), _tables()
    chosen = page.pick(chosen, {name: chosen[name] for name in ("sphere", "rosenbrock")})
    call = {"runs": page.pick(50, 8), "max_evals": 100_000, "history": 50}
    everyone = {label: each for table in tables.values() for label, each in table.items()}
    few = "n_it 1", USUAL, "n_it 10", "no XHC", "p_LS 0.0625", "p_LS 1", "G3-2"
    algorithms = page.pick(everyone, {label: everyone[label] for label in few})
    cells = {
        (cell.algorithm, name): cell
        for name, problem in chosen.items()
        for cell in page.study(name, algorithms, {name: problem}, **call).cells
    }
    for title, table in tables.items():
        _write(page, title, list(table), cells)

    far = {name: each.skewed() for name, each in chosen.items() if each.far_start}
    fixed = {f"skewed p_LS {p}": RCMA(local_search_rate=p) for p in RATES}
    both = {key: cell for key, cell in cells.items() if key[1] in far}
    both |= {(c.algorithm, c.problem): c for c in page.study("skewed", fixed, far, **call).cells}
    labels = [f"{start}p_LS {p}" for p in RATES for start in ("", "skewed ")]
    _write(page, "Table 7: skewed starts", labels, both)

    usual = {name: cells[USUAL, name].result for name in chosen}
    shares = {
        n: f"{r.history.diagnostics['local_share'][:, -1].mean():.0%}" for n, r in usual.items()
    }
    note = "Published as a chart: highest on the sphere, at twice its value on FM sound."
    page.table("Figure 4: the local search's share of evaluations", note, [shares])
    page.figure("local-share", plots.plot_diagnostic(usual, "local_share"))
