"""What all plots share: axes, bands and legends. matplotlib loads on first use."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_MOST_LINES, MOST_BANDS = 10, 6  # that colours, and shading, keep apart


def _text(label: str) -> str:
    """`label` as literal text: matplotlib reads $...$ as mathematics."""
    return label.replace("$", r"\$")


def new_axes(title: str, x_label: str, y_label: str, lines: int = 1) -> "Axes":
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7, 4.2), dpi=130, layout="constrained").subplots()
    if lines > _MOST_LINES:
        axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.95, lines)))
    axes.set(title=_text(title), xlabel=_text(x_label), ylabel=_text(y_label))
    axes.grid(alpha=0.25)
    return axes


def finish(
    axes: "Axes", lines: Mapping[str, "Artist"], key: str = "", *, outside: bool = False
) -> "Figure":
    """With a legend, whose title is the `key` to what the lines, bands or bars stand for."""
    # Of many lines, whose colours form a scale, the legend shows a few.
    shown = list(lines)[:: math.ceil(len(lines) / 16)]
    labels = [
        _text(label if len(label) <= 60 else f"{label[:20]}...{label[-37:]}") for label in shown
    ]
    # Passing the labels keeps those that start with an underscore.
    handles, figure = [lines[label] for label in shown], cast("Figure", axes.figure)
    style: dict[str, Any] = {"fontsize": "small", "title": key, "title_fontsize": "small"}
    if len(shown) <= 4 and not outside and not key:
        axes.legend(handles, labels, **style)
    else:
        columns = min(len(shown), 4, max(1, 90 // (max(map(len, labels)) + 6)))
        figure.set_figheight(4.2 + 0.2 * len(shown) / columns)
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, **style)
    return figure


def log_if_wide(axes: "Axes", values: np.ndarray) -> None:
    values = values[np.isfinite(values)]
    if values.size and values.min() >= 0 and values.max() > max(20 * values.min(), 0):
        axes.set_yscale("log")


def band(axes: "Axes", x: np.ndarray, y: np.ndarray, lines: int) -> "Line2D":
    """The median over runs, with the 25-75% and 5-95% ranges shaded."""
    low, lower, median, upper, high = np.quantile(
        y, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, method="nearest"
    )
    (line,) = axes.plot(x, median)
    for ends in ((low, high), (lower, upper)) if lines <= MOST_BANDS else ():
        axes.fill_between(x, *ends, color=line.get_color(), alpha=0.18, linewidth=0)
    return line
