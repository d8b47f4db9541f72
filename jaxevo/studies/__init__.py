"""Experiments on top of `minimize`: grids, statistics, reports and plots."""

from jaxevo.studies.cell import Cell
from jaxevo.studies.grid import run
from jaxevo.studies.labels import sweep
from jaxevo.studies.names import algorithm_named
from jaxevo.studies.plots import (
    plot_convergence,
    plot_diagnostic,
    plot_fronts,
    plot_parallel,
    plot_run_lengths,
    plot_sweep,
)
from jaxevo.studies.study import Study
from jaxevo.studies.table import Table

__all__ = [
    "Cell",
    "Study",
    "Table",
    "algorithm_named",
    "plot_convergence",
    "plot_diagnostic",
    "plot_fronts",
    "plot_parallel",
    "plot_run_lengths",
    "plot_sweep",
    "run",
    "sweep",
]
