"""Test problems, each with its objective, space and optimum."""

from jaxevo.problems.applied import chebyshev, fm_sound, linear_system
from jaxevo.problems.base import Problem
from jaxevo.problems.classic import griewank, rastrigin, rosenbrock, schwefel_1_2, sphere
from jaxevo.problems.design import pressure_vessel, spring, welded_beam
from jaxevo.problems.multimodal import (
    ackley,
    colville,
    cosine_mixture,
    easom,
    goldstein_price,
    levy_montalvo,
    onemax,
    paviani,
    schaffer_f6,
    schaffer_f7,
    schwefel,
)
from jaxevo.problems.multiobjective import dtlz1, dtlz2, dtlz3, dtlz4, zdt1, zdt2, zdt3, zdt4, zdt6

__all__ = [
    "Problem",
    "ackley",
    "chebyshev",
    "colville",
    "cosine_mixture",
    "dtlz1",
    "dtlz2",
    "dtlz3",
    "dtlz4",
    "easom",
    "fm_sound",
    "goldstein_price",
    "griewank",
    "levy_montalvo",
    "linear_system",
    "onemax",
    "paviani",
    "pressure_vessel",
    "rastrigin",
    "rosenbrock",
    "schaffer_f6",
    "schaffer_f7",
    "schwefel",
    "schwefel_1_2",
    "sphere",
    "spring",
    "welded_beam",
    "zdt1",
    "zdt2",
    "zdt3",
    "zdt4",
    "zdt6",
]
