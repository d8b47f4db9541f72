"""Self-adaptive multiple crossovers per couple."""

import time
from collections.abc import Mapping

import numpy as np

from jaxevo import problems
from jaxevo.algorithms import MCPC, Algorithm
from jaxevo.engine import minimize
from jaxevo.studies import drawing, statistics
from jaxevo.studies.cell import Cell
from jaxevo.studies.papers.page import Page, Rows
from jaxevo.studies.study import Study
from jaxevo.types import Json

COST = "The full form takes about 3 minutes on two cores."
GENERATIONS, BUDGET, SETTLED = 500, 501_000, 100  # the last is a generation
SINGLE = "fixed at 1"
PUBLISHED = {  # the range of crossovers per couple, and the share of the running time saved
    "easom": {(2, "E1"): (2.5, 2.8, 0.377), (2, "E2"): (2.3, 2.6, 0.336)},
    "schwefel": {
        (2, "E1"): (2.6, 2.8, 0.221),
        (2, "E2"): (2.3, 2.6, 0.213),
        (3, "E1"): (4.5, 5.6, 0.5),
        (3, "E2"): (5.2, 6.3, 0.48),
    },
}

BEATS_FIXED = "Adapting the number of crossovers does better than any fixed number."
BEATS_SINGLE = "It does better than a single crossover for each couple most of the time."
OPTIMAL = "It reaches a quality of 1.0."
RANGES = "The number of crossovers settles in the published ranges."
SAVES_TIME = "It saves 21% to 50% of the running time."
CLAIMS = BEATS_FIXED, BEATS_SINGLE, OPTIMAL, RANGES, SAVES_TIME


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


def _quality(cell: Cell) -> np.ndarray:
    """The paper's measure, for each run and generation: the best value over the optimum."""
    return np.asarray(cell.result.history.fun)[:, 2:] / (cell.optimum or np.nan)


def _crossovers(cell: Cell) -> np.ndarray:
    return np.asarray(cell.result.history.diagnostics["crossovers_per_couple"])[:, 2:]


def _row(name: str, cell: Cell) -> dict[str, Json]:
    quality, found = _quality(cell), cell.result.history.diagnostics
    return {
        "problem": name,
        "method": cell.algorithm,
        "final quality": float(quality[:, -1].mean()),
        "mean quality": float(quality.mean()),
        "crossovers": float(_crossovers(cell)[:, SETTLED:].mean()),
        "label": float(found["label"][:, SETTLED:].mean()) if "label" in found else None,
        "selections saved": float(1 - found["selections"][:, -1].mean() / (1000 * GENERATIONS)),
    }


def _tests(name: str, study: Study, label: str, most: int) -> Rows:
    """`label` against each fixed number that it could take, by each run's mean quality."""
    own, rows = _quality(study.cell(label)).mean(axis=1), Rows()
    for k in range(1, most + 1):
        p, share = statistics.mann_whitney(_quality(study.cell(f"fixed at {k}")).mean(axis=1), own)
        rows.append({"problem": name, "method": label, "against": k, "a12": share, "p": p})
    for row, corrected in zip(rows, statistics.holm([row["p"] for row in rows]), strict=True):
        row["p, corrected"] = corrected
    return rows


def _judge(page: Page, row: dict[str, Json], tests: Rows, ahead: float) -> None:
    case = f"{row['problem'].title()}, {row['method']}"
    signs = [np.sign(test["a12"] - 0.5) * (test["p, corrected"] < 0.05) for test in tests]
    evidence = f"better than {signs.count(1)} of {len(signs)}, worse than {signs.count(-1)}"
    page.check(BEATS_FIXED, min(signs) > 0, case, evidence)
    is_better = ahead > 0.5 and tests[0]["a12"] > 0.5 and tests[0]["p"] < 0.05
    evidence = f"ahead in {ahead:.0%} of the generations (p = {tests[0]['p']:.2f})"
    page.check(BEATS_SINGLE, is_better, case, evidence)
    page.check(OPTIMAL, row["final quality"] >= 0.999, case, f"{row['final quality']:.4f}")
    low, high = row["published from"], row["published to"]
    evidence = f"{row['crossovers']:.2f} (published {low} to {high})"
    page.check(RANGES, low - 0.1 <= row["crossovers"] <= high + 0.1, case, evidence)
    saved, known = row["time saved"], row["published time saved"]
    page.check(SAVES_TIME, saved > known / 2, case, f"{saved:z.0%} (published {known:.0%})")


def _draw(page: Page, name: str, study: Study, adaptive: list[str]) -> None:
    """The paper's mean curves. The quality's is turned over, to show its last digits."""
    curves = {
        "quality": ("1 - quality", study.algorithms, lambda cell: 1 - _quality(cell)),
        "crossovers": ("crossovers per couple", adaptive, _crossovers),
    }
    for kind, (y_label, labels, measure) in curves.items():
        axes, lines = drawing.new_axes(study.problems[0], "generation", y_label), {}
        fixed = [label for label in labels if label not in adaptive]
        for label in labels:
            style: Json = {"linewidth": 1.8}
            if label in fixed:
                style = {"linewidth": 0.9, "color": str(0.8 * fixed.index(label) / len(fixed))}
            y = measure(study.cell(label))
            (lines[label],) = axes.plot(np.arange(1, y.shape[1] + 1), y.mean(axis=0), **style)
        axes.set_yscale("log" if kind == "quality" else "linear")
        figure = drawing.finish(axes, lines, f"lines: the mean of {len(y)} runs")
        page.figure(f"{name}-{kind}", f"{y_label} over the generations on {name}", figure)


def measure(page: Page) -> None:
    rows, tests, runs = Rows(), Rows(), page.pick(50, 8)
    for name in page.pick(["easom", "schwefel"], ["schwefel"]):
        problem, known = getattr(problems, name)(), PUBLISHED[name]
        adaptive = {f"{bits} bits, {e}": MCPC(label_bits=bits, variant=e) for bits, e in known}
        numbers = range(1, 2 ** max(known)[0])
        fixed = {f"fixed at {k}": MCPC(crossovers_per_couple=k) for k in numbers}
        # Two snapshots fall on the first population, and then one on each generation.
        call = {"runs": runs, "max_evals": BUDGET, "history": GENERATIONS + 2}
        study = page.study(name, fixed | adaptive, problem, **call)
        times = _seconds(page, problem, {SINGLE: fixed[SINGLE]} | adaptive)
        rows += [_row(name, study.cell(label)) for label in fixed]
        for label, (low, high, saved) in zip(adaptive, known.values(), strict=True):
            row = _row(name, study.cell(label)) | {"published from": low, "published to": high}
            row |= {"time saved": 1 - times[label] / times[SINGLE], "published time saved": saved}
            own = _tests(name, study, label, 2 ** adaptive[label].label_bits - 1)
            mean, single = (_quality(study.cell(each)).mean(axis=0) for each in (label, SINGLE))
            _judge(page, row, own, float(np.mean(mean > single)))
            rows, tests = [*rows, row], tests + own
        _draw(page, name, study, list(adaptive))
    note = (
        f"Means of {runs} runs. The mean quality is over all generations, and the crossovers for "
        f"each couple and the label are from generation {SETTLED} on. Savings are shares."
    )
    page.table("Adaptive and fixed numbers of crossovers", note, rows)
    note = "a12 is the chance that an adaptive run has a higher mean quality than a fixed one."
    page.table("Adaptive against each fixed number", note, tests)
