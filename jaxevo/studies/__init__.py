"""Experiments on top of `minimize`."""

from jaxevo.studies.plots import plot_convergence, plot_fronts

__all__ = ["plot_convergence", "plot_fronts"]
