"""The memetic algorithm with crossover hill-climbing (Lozano et al., 2004)."""

import dataclasses
import functools
import re
from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import ops, problems
from jaxevo.algorithms import CHC, G3, MGG, RCMA, Algorithm, FamilyCompetition
from jaxevo.spaces import Box
from jaxevo.studies import plots, statistics
from jaxevo.studies.cell import Cell
from jaxevo.studies.papers.page import Page, Rows, published
from jaxevo.types import Json

COST = "The full form takes about 30 minutes on two cores."
SOLVED = 1e-8
USUAL, RATES, UNIMODAL = "n_it 3", (0.0625, 0.25, 1), ("sphere", "rosenbrock", "schwefel_1_2")

AS_PRINTED = "RCMA reaches the mean values of Table 1."
ROUNDS = "Long climbs suit the unimodal functions, and short ones the others."
SYNERGY = "Distant mating and XHC do better together than either alone, or neither (Table 2)."
CLIMBING = "XHC beats XLS on the unimodal functions, and loses on two applications (Table 3)."
SHARE = "The local search's share adapts: on the sphere it is twice that on FM sound (Figure 4)."
ADAPTIVE = "The adaptive chance of local search does better than fixed ones (Table 4)."
LEADS = "RCMA beats the other memetic algorithms on most problems (Table 5)."
UNBIASED = "A start far from the optimum changes little, except on Rastrigin's function (Table 7)."
CLAIMS = AS_PRINTED, ROUNDS, SYNERGY, CLIMBING, SHARE, ADAPTIVE, LEADS, UNBIASED

Cells = dict[tuple[str, str], Cell]  # by algorithm and problem


def _rastrigin(x: Array) -> Array:
    return 10 * len(x) + jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))


def _griewank(x: Array) -> Array:
    return jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / np.sqrt(np.arange(1, len(x) + 1)))) + 1


def all_problems() -> dict[str, problems.Problem]:
    """With two functions as the paper arranges them, which rounds values near 0 to 0."""
    found = {name: getattr(problems, name)(25) for name in (*UNIMODAL, "rastrigin", "griewank")}
    for name, fun in ("rastrigin", _rastrigin), ("griewank", _griewank):
        found[name] = dataclasses.replace(found[name], fun=fun)
    applied = "linear_system", "chebyshev", "fm_sound"
    return found | {name: getattr(problems, name)() for name in applied}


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


def _sign(cell: Cell, base: Cell) -> int:
    """The paper's mark: 1 if the mean of `base` is significantly lower, -1 if higher, else 0."""
    is_significant = statistics.welch(cell.scores, base.scores) < 0.05
    return int(np.sign(cell.scores.mean() - base.scores.mean())) * is_significant


def _rows(labels: Iterable[str], cells: Cells, base: str | None) -> Rows:
    """A row for each cell, tested against the algorithm `base` on the same problem."""
    known, marks, rows = published("rcma"), published("rcma-tests"), []
    for label, name in ((label, name) for label in labels for each, name in cells if each == label):
        scores, printed = cells[label, name].scores, known.get(label, {})
        row: dict[str, Json] = {"algorithm": label, "problem": name, "mean": float(scores.mean())}
        row |= {"best": float(scores.min()), "solved": float(np.mean(scores < SOLVED))}
        if best := printed.get(f"{name} best"):
            row["published mean"] = float(printed[f"{name} mean"])
            is_share = best.endswith("%")
            row["published solved" if is_share else "published best"] = float(best.rstrip("%")) / (
                100 if is_share else 1
            )
        if base not in (None, label) and (other := cells.get((base or "", name))):
            row |= {
                "p": statistics.welch(scores, other.scores),
                "sign": _sign(cells[label, name], other),
            }
            row |= {"published sign": int(marks[label][name])} if label in marks else {}
        rows.append(row)
    return rows


def _write(page: Page, title: str, rows: Rows) -> None:
    def marked(row: dict[str, Json], prefix: str) -> str:
        return (
            f"{row[prefix + 'mean']:.2g}" + {1: " +", -1: " -", 0: ""}[row.get(prefix + "sign", 0)]
        )

    shown: dict[str, dict[str, Json]] = {}
    for row in rows:
        text = marked(row, "") + (
            f" ({marked(row, 'published ')})" if "published mean" in row else ""
        )
        shown.setdefault(row["algorithm"], {"": row["algorithm"]})[row["problem"]] = text
    page.table(
        title, "The mean value, with the published one in brackets.", rows, [*shown.values()]
    )


def _tally(page: Page, claim: str, rows: Rows, each_method: bool) -> None:
    """The claim holds against a method if RCMA is significantly better more often than worse."""
    rows = [row for row in rows if "published sign" in row]
    groups: dict[str, Rows] = {}
    for row in rows:
        label = row["algorithm"]
        groups.setdefault(label if each_method else re.sub(r"-\d+$", "", label), []).append(row)
    for label, own in groups.items():
        signs, theirs = ([row[name] for row in own] for name in ("sign", "published sign"))
        evidence = (
            f"better in {signs.count(1)} of {len(own)} comparisons and worse in "
            f"{signs.count(-1)} (published {theirs.count(1)} and {theirs.count(-1)})"
        )
        page.check(claim, sum(signs) > 0, f'against "{label}"', evidence)


def _judge(page: Page, rounds: Rows, synergy: Rows, xls: Rows, fixed: Rows, others: Rows) -> None:
    def is_near(mean: float, known: float) -> bool:
        return known / 3 <= mean <= 3 * known or max(mean, known) < SOLVED

    for row in (row for row in rounds if row["algorithm"] == USUAL):
        name, mean, known = row["problem"], row["mean"], row["published mean"]
        page.check(AS_PRINTED, is_near(mean, known), name, f"{mean:.2g} (published {known:.2g})")
        best = min((each for each in rounds if each["problem"] == name), key=lambda e: e["mean"])
        is_long = int(best["algorithm"].split()[1]) > 3
        page.check(ROUNDS, is_long == (name in UNIMODAL), name, f"best with {best['algorithm']}")
    for row in (row for row in xls if row.get("published sign")):
        outcome = {1: "XHC wins", -1: "XLS wins", 0: "no significant difference"}[row["sign"]]
        page.check(CLIMBING, row["sign"] == row["published sign"], row["problem"], outcome)
    for claim, rows in (SYNERGY, synergy), (ADAPTIVE, fixed), (LEADS, others):
        _tally(page, claim, rows, each_method=claim != LEADS)


def _local_share(cell: Cell) -> float:
    return float(cell.result.history.diagnostics["local_share"][:, -1].mean())


def _shares(page: Page, usual: dict[str, Cell]) -> None:
    shares = {name: _local_share(cell) for name, cell in usual.items()}
    if "fm_sound" in shares:
        evidence = f"{shares['sphere']:.0%} against {shares['fm_sound']:.0%}"
        is_twice = 1.6 < shares["sphere"] / shares["fm_sound"] < 2.5
        page.check(SHARE, is_twice, "sphere against fm_sound", evidence)
    rows = [{"problem": name, "local share": share} for name, share in shares.items()]
    note = "The share of all evaluations that XHC made. The paper gives a chart without numbers."
    page.table("Figure 4: the local search's share", note, rows)
    figure = plots.plot_diagnostic({k: cell.result for k, cell in usual.items()}, "local_share")
    page.figure("local-share", "The local search's share of the evaluations over a run", figure)


def _skewed(page: Page, chosen: dict[str, problems.Problem], cells: Cells, call: Json) -> None:
    far = {name: each.skewed() for name, each in chosen.items() if each.far_start}
    fixed = {f"skewed p_LS {p}": RCMA(local_search_rate=p) for p in RATES}
    both = {key: cell for key, cell in cells.items() if key[1] in far}
    both |= {(c.algorithm, c.problem): c for c in page.study("skewed", fixed, far, **call).cells}
    rows = [
        row for p in RATES for row in _rows([f"p_LS {p}", f"skewed p_LS {p}"], both, f"p_LS {p}")
    ]
    _write(page, "Table 7: skewed starts", rows)
    for name in far:
        signs = [row["sign"] for row in rows if row["problem"] == name and "sign" in row]
        evidence = f"significantly worse in {signs.count(1)} of {len(signs)} comparisons"
        is_worse = 2 * signs.count(1) > len(signs)
        page.check(UNBIASED, is_worse == (name == "rastrigin"), name, evidence)


def _domains(page: Page, call: Json) -> None:
    own = all_problems()["rastrigin"]
    bounds = 4.5, 5.0, 5.12, 5.25, 5.5, 6.0
    cases = {f"+-{b}": dataclasses.replace(own, space=Box(-b, b, shape=25)) for b in bounds}
    cases["+-5.12, as problems.rastrigin arranges it"] = problems.rastrigin(25)
    rows = [
        {"domain": f"Rastrigin on {cell.problem}", "mean": float(cell.scores.mean())}
        | {"solved": float(np.mean(cell.scores < SOLVED)), "local share": _local_share(cell)}
        for cell in page.study("domains", RCMA(), cases, **call).cells
    ]
    note = "The paper's mean is 1.4, with 32% of the runs solved."
    page.table("How Rastrigin's result depends on the assumed domain", note, rows)


def measure(page: Page) -> None:
    chosen, tables = all_problems(), _tables()
    chosen = page.pick(chosen, {name: chosen[name] for name in ("sphere", "rosenbrock")})
    call = {"runs": page.pick(50, 8), "max_evals": 100_000, "history": 50}
    everyone = {label: each for table in tables.values() for label, each in table.items()}
    few = "n_it 1", USUAL, "n_it 5", "no XHC", "XLS", "p_LS 0.0625", "p_LS 1", "G3-2"
    algorithms = page.pick(everyone, {label: everyone[label] for label in few})
    cells = {
        (cell.algorithm, name): cell
        for name, problem in chosen.items()
        for cell in page.study(name, algorithms, {name: problem}, **call).cells
    }
    bases = None, USUAL, "p_LS 0.0625", USUAL, USUAL
    rows = [_rows(table, cells, base) for table, base in zip(tables.values(), bases, strict=True)]
    for title, own in zip(tables, rows, strict=True):
        _write(page, title, own)
    _judge(page, *rows)
    _skewed(page, chosen, cells, call)
    _shares(page, {name: cells[USUAL, name] for name in chosen})
    _domains(page, call)
