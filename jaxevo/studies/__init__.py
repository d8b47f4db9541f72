"""Experiments on top of `minimize`."""

from jaxevo.studies.plots import plot_convergence

__all__ = ["plot_convergence"]
