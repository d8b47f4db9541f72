"""Plots. Each returns a matplotlib figure; matplotlib loads on first use."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxevo._core import checks
from jaxevo.engine import Result
from jaxevo.studies import statistics
from jaxevo.studies.cell import Cell, Grid, evals_to_target
from jaxevo.studies.drawing import MOST_BANDS, band, finish, log_if_wide, new_axes

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

Results = Result | Mapping[str, Result]

ADAPTED = {
    "eta": "distribution index, eta",
    "crossovers_per_couple": "crossovers per couple",
    "local_share": "local search's share of evaluations",
    "wins": "generations won",
}


def _labelled(results: Results) -> dict[str, Result]:
    if isinstance(results, Result):
        return {results.algorithm: results}
    if not (isinstance(results, Mapping) and results):
        raise TypeError(
            "results must be a Result or a mapping to some, such as study.results(problem)."
        )
    return {str(label): result for label, result in results.items()}


def _key_to_bands(results: Mapping[str, Result], lines: int) -> str:
    if (runs := sorted({result.status.size for result in results.values()})) == [1]:
        return ""
    median = f"line: the median of {runs[0]:,} runs" if len(runs) == 1 else "line: the median run"
    return median + "; dark band: 25-75%; light band: 5-95%" * (lines <= MOST_BANDS)


def _curves(result: Result, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The history's evaluation counts, and each run's `values` there."""
    if result.history.evals.size == 0:
        raise ValueError("The result has no history to plot; search with history=100.")
    values = np.asarray(values) if result.status.ndim else np.asarray(values)[None]
    return np.atleast_2d(result.history.evals).max(axis=0), values


def plot_convergence(
    results: Results, *, optimum: float | None = None, title: str = ""
) -> "Figure":
    """The best value so far: the median run, with the 25-75% and 5-95% ranges shaded.

    `results` is one result or a mapping from labels to results. With `optimum`, the distance
    from it is drawn.

    >>> import jaxevo as je
    >>> result = je.minimize(abs, je.Box(-1, 1), key=0, max_evals=900, algorithm=je.GA(), runs=3)
    >>> plot_convergence(result).axes[0].get_yscale()
    'log'
    """
    y_label = "best value so far" if not optimum else "distance from the optimal value"
    results = _labelled(results)
    axes, lines, drawn = new_axes(title, "evaluations", y_label, len(results)), {}, []
    for label, result in results.items():
        if result.objectives > 1:
            raise ValueError(f"{label} has several objectives; use plot_fronts.")
        x, y = _curves(result, result.history.fun)
        y = np.where(np.isnan(y), -np.inf if result.maximized else np.inf, y)
        y = y if optimum is None else np.abs(y - optimum)
        lines[label] = band(axes, x, y, len(results))
        drawn.append(y.ravel())
    log_if_wide(axes, np.concatenate(drawn))
    return finish(axes, lines, _key_to_bands(results, len(results)))


def plot_fronts(
    results: Results,
    *,
    row: int = 0,
    true_front: np.ndarray | None = None,
    objectives: tuple[int, int] = (0, 1),
    title: str = "",
) -> "Figure":
    """Two `objectives` of one run's front from each result, over the true front if given.

    >>> import jaxevo as je
    >>> zdt = je.problems.zdt1(3)
    >>> result = je.minimize(zdt.fun, zdt.space, key=0, max_evals=500, algorithm=je.NSGA2())
    >>> plot_fronts(result, true_front=zdt.front).axes[0].get_xlabel()
    'objective 0'
    """
    first, second = objectives
    axes, lines = new_axes(title, f"objective {first}", f"objective {second}"), {}
    if true_front is not None:
        x, y = np.asarray(true_front).T[[first, second]]
        lines["true front"] = axes.scatter(x, y, s=2, color="0.6")
    for label, result in _labelled(results).items():
        x, y = result.front(row)[1].T[[first, second]]
        lines[label] = axes.scatter(x, y, s=14, alpha=0.8)
    return finish(axes, lines)


def plot_parallel(
    results: Results, *, row: int = 0, true_front: np.ndarray | None = None, title: str = ""
) -> "Figure":
    """One run's front from each result in parallel coordinates: a line through all objectives.

    Each objective has its own scale, whose ends are written on its axis. The range of the
    `true_front` is shaded.

    >>> import jaxevo as je
    >>> dtlz = je.problems.dtlz2(5, objectives=4)
    >>> result = je.minimize(dtlz.fun, dtlz.space, key=0, max_evals=500, algorithm=je.MOEAD())
    >>> plot_parallel(result).axes[0].get_xticks().tolist()
    [0, 1, 2, 3]
    """
    fronts = {label: result.front(row)[1] for label, result in _labelled(results).items()}
    known = [] if true_front is None else [np.asarray(true_front)]
    rows = np.vstack([*fronts.values(), *known])
    rows = rows[np.isfinite(rows).all(axis=1)]
    low, high = (rows.min(axis=0), rows.max(axis=0)) if len(rows) else np.zeros((2, rows.shape[1]))
    places, span = np.arange(len(low)), np.where(high > low, high - low, 1)
    axes = new_axes(title, "objective", "share of each objective's range", len(fronts))
    lines: dict[str, Artist] = {}
    for front in known:
        ends = ((end - low) / span for end in (front.min(axis=0), front.max(axis=0)))
        lines["range of the true front"] = axes.fill_between(places, *ends, color="0.9")
    for label, front in fronts.items():
        (line,) = axes.plot([], [])
        lines[label] = line
        axes.plot(
            places,
            ((front - low) / span).T,
            color=line.get_color(),
            alpha=0.4,
            linewidth=0.7,
        )
    for place in range(len(places)):
        least = low[place] if abs(low[place]) > 1e-5 * span[place] else 0  # not rounding's dust
        axes.text(place, -0.02, f"{least:.3g}", ha="center", va="top", fontsize="small")
        axes.text(place, 1.02, f"{high[place]:.3g}", ha="center", va="bottom", fontsize="small")
    axes.set(xticks=places, ylim=(-0.1, 1.1))
    return finish(axes, lines, outside=True)


def front_plot(result: Result) -> Callable[..., "Figure"]:
    """The plot that suits its number of objectives."""
    return plot_parallel if result.objectives > 2 else plot_fronts


def plot_run_lengths(results: Results, *, title: str = "") -> "Figure":
    """The share of runs that have reached the target, against the evaluations spent.

    >>> import jaxevo as je
    >>> result = je.minimize(abs, je.Box(-1, 1), key=0, max_evals=900, algorithm=je.GA(), runs=3,
    ...                      target=0.5)
    >>> float(plot_run_lengths(result).axes[0].lines[0].get_ydata()[-1])
    1.0
    """
    results = _labelled(results)
    axes, lines = new_axes(title, "evaluations", "share of runs at the target", len(results)), {}
    spent = np.concatenate([np.ravel(result.evals) for result in results.values()])
    for label, result in results.items():
        lengths = np.sort(np.ravel(evals_to_target(result)))
        x = np.r_[0.8 * spent.min(), lengths[np.isfinite(lengths)], spent.max()]
        (lines[label],) = axes.step(
            x, np.searchsorted(lengths, x, "right") / len(lengths), where="post"
        )
    axes.set(ylim=(-0.02, 1.02), xscale="log" if spent.max() > 10 * spent.min() else "linear")
    return finish(axes, lines)


def plot_diagnostic(results: Results, name: str, *, title: str = "") -> "Figure":
    """One of `history.diagnostics`, such as "eta", drawn as in `plot_convergence`.

    A quantity with several parts, such as CCO's "wins", gets a line for each.

    >>> import jaxevo as je
    >>> result = je.minimize(abs, je.Box(-1, 1), key=0, max_evals=900, algorithm=je.G3())
    >>> plot_diagnostic(result, "eta")
    Traceback (most recent call last):
    ValueError: G3 keeps no diagnostics.
    """
    curves: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for label, result in (results := _labelled(results)).items():
        if not (kept := result.history.diagnostics):
            raise ValueError(f"{label} keeps no diagnostics.")
        x, y = _curves(result, kept[checks.one_of(f"{label}'s diagnostic", name, kept)])
        parts = np.moveaxis(y.reshape(*y.shape[:2], -1), 2, 0)
        curves |= {label + f" [{i}]" * (y.ndim > 2): (x, part) for i, part in enumerate(parts)}
    axes = new_axes(title, "evaluations", ADAPTED.get(name, name), len(curves))
    lines = {label: band(axes, x, y, len(curves)) for label, (x, y) in curves.items()}
    return finish(axes, lines, _key_to_bands(results, len(curves)))


def _series(study: Grid, setting: str, problem: str | None) -> dict[str, list[Cell]]:
    """The cells in which `setting` is a number, grouped by all their other settings."""
    groups: dict[str, list[Cell]] = {}
    for cell in study._cells(problem).values():
        if type(cell.settings.get(setting)) in (int, float):
            others = [item for item in cell.settings.items() if item[0] != setting]
            groups.setdefault(repr((cell.kind, others)), []).append(cell)
    series = {}
    for cells in groups.values():
        if len(cells) > 1:
            words = [cell.algorithm.split() for cell in cells]
            label = " ".join(word for word in words[0] if all(word in each for each in words))
            label = cells[0].algorithm if label in series or not label else label
            series[label] = sorted(cells, key=lambda cell: cell.settings[setting])
    return series


def swept_settings(study: Grid, problem: str | None) -> list[str]:
    names = {name: None for cell in study._cells(problem).values() for name in cell.settings}
    return [name for name in names if _series(study, name, problem)]


def _mark_infinities(axes: "Axes", x: np.ndarray, y: np.ndarray, color: "ColorType") -> None:
    """matplotlib would leave these points out, and narrow the axis as if they were never tried."""
    for infinity, edge, marker in (np.inf, 1, "^"), (-np.inf, 0, "v"):
        for at in x[y == infinity]:
            style: dict[str, Any] = {"color": color, "transform": axes.get_xaxis_transform()}
            axes.plot([at], [edge], marker, clip_on=False, **style)
            axes.text(at, abs(edge - 0.05), str(infinity), ha="center", va="center", **style)


def plot_sweep(
    study: Grid,
    setting: str,
    *,
    problem: str | None = None,
    measure: str | None = None,
    title: str = "",
) -> "Figure":
    """A study's results against one numeric setting, with 95% intervals.

    `measure` is "score", the median, or "evals", the expected evaluations to the target. The
    default is "evals" if any run reached a target. A triangle on the frame marks an infinite
    result, as when no run reached the target.

    >>> import jaxevo as je
    >>> study = je.studies.run(je.studies.sweep(je.GA(), crossover_rate=[0.5, 0.9]),
    ...                        je.problems.sphere(3), key=0, runs=5, max_evals=900)
    >>> plot_sweep(study, "crossover_rate").axes[0].get_ylabel()
    'median value'
    """
    if not (series := _series(study, setting, problem)):
        varied = ", ".join(swept_settings(study, problem)) or "none"
        raise ValueError(
            f"setting={setting!r} is not a number that the study varies; it varies {varied}."
        )
    cells = [cell for each in series.values() for cell in each]
    reached = any(np.isfinite(evals_to_target(cell.result)).any() for cell in cells)
    measure = checks.one_of(
        "measure", measure or ("evals" if reached else "score"), ("score", "evals")
    )

    def estimate(cell: Cell) -> statistics.Estimate:
        if measure == "score":
            return statistics.median(cell.scores)
        return statistics.expected_evals(
            cell.result.evals, np.isfinite(evals_to_target(cell.result))
        )

    score = "median hypervolume" if cells[0].result.objectives > 1 else "median value"
    y_label = score if measure == "score" else "expected evaluations to the target"
    axes, lines, drawn = new_axes(title or cells[0].problem, setting, y_label, len(series)), {}, []
    for label, each in series.items():
        x = [cell.settings[setting] for cell in each]
        y, low, high = np.transpose([*map(estimate, each)])
        (lines[label],) = axes.plot(x, y, marker="o")
        axes.vlines(x, low, high, color=lines[label].get_color())
        _mark_infinities(axes, np.array(x), y, lines[label].get_color())
        drawn.append(y)
    log_if_wide(axes, np.concatenate(drawn))
    return finish(axes, lines, "bars: 95% intervals")
