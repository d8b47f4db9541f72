"""Test problems, each with its objective, space and optimum."""

from jaxevo.problems.applied import chebyshev, fm_sound, linear_system
from jaxevo.problems.base import Problem
from jaxevo.problems.classic import griewank, rastrigin, rosenbrock, schwefel_1_2, sphere

__all__ = [
    "Problem",
    "chebyshev",
    "fm_sound",
    "griewank",
    "linear_system",
    "rastrigin",
    "rosenbrock",
    "schwefel_1_2",
    "sphere",
]
