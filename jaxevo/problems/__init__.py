"""Test problems, each with its objective, space and optimum."""

from jaxevo.problems.base import Problem
from jaxevo.problems.classic import rastrigin, rosenbrock, sphere

__all__ = ["Problem", "rastrigin", "rosenbrock", "sphere"]
