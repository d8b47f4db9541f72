"""Plots. Each returns a matplotlib figure; matplotlib loads on first use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevo.engine import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results = Result | Mapping[str, Result]


def _text(label: str) -> str:
    """`label` as literal text: matplotlib reads $...$ as mathematics."""
    return label.replace("$", r"\$")


def _labelled(results: Results) -> dict[str, Result]:
    return {results.algorithm: results} if isinstance(results, Result) else dict(results)


def _axes(title: str, x_label: str, y_label: str) -> Any:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7, 4.2), dpi=130, layout="constrained").subplots()
    axes.set(title=_text(title), xlabel=_text(x_label), ylabel=_text(y_label))
    axes.grid(alpha=0.25)
    return axes


def _finish(axes: Any, lines: Mapping[str, Any]) -> "Figure":
    # Passing the labels keeps those that start with an underscore.
    axes.legend(lines.values(), [_text(label) for label in lines])
    return axes.figure


def _band(axes: Any, x: Any, y: Any) -> Any:
    """The median over runs, with the 25-75% and 5-95% ranges shaded."""
    low, lower, median, upper, high = np.quantile(
        y, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, method="nearest"
    )
    (line,) = axes.plot(x, median)
    for ends in (low, high), (lower, upper):
        axes.fill_between(x, *ends, color=line.get_color(), alpha=0.18, linewidth=0)
    return line


def _curves(result: Result, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The history's evaluation counts, and each run's `values` there."""
    if result.history.evals.size == 0:
        raise ValueError("The result has no history to plot; search with history=100.")
    return np.atleast_2d(result.history.evals).max(axis=0), np.atleast_2d(values)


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
    axes, lines, drawn = _axes(title, "evaluations", y_label), {}, []
    for label, result in _labelled(results).items():
        if result.objectives > 1:
            raise ValueError(f"{label} has several objectives; use plot_fronts.")
        x, y = _curves(result, result.history.fun)
        y = np.where(np.isnan(y), -np.inf if result.maximized else np.inf, y)
        y = y if optimum is None else np.abs(y - optimum)
        lines[label] = _band(axes, x, y)
        drawn.append(y[np.isfinite(y)])
    values = np.concatenate(drawn)
    if values.size and values.min() >= 0 and values.max() > max(20 * values.min(), 0):
        axes.set_yscale("log")
    return _finish(axes, lines)


def plot_fronts(
    results: Results,
    *,
    row: int = 0,
    true_front: Any = None,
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
    axes, lines = _axes(title, f"objective {first}", f"objective {second}"), {}
    if true_front is not None:
        points = np.asarray(true_front).T[[first, second]]
        lines["true front"] = axes.scatter(*points, s=2, color="0.6")
    for label, result in _labelled(results).items():
        lines[label] = axes.scatter(*result.front(row)[1].T[[first, second]], s=14, alpha=0.8)
    return _finish(axes, lines)
