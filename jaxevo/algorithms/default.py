"""The algorithm for a call that names none. docs/choosing.md has the measurements."""

from jaxevo.algorithms.base import Algorithm
from jaxevo.algorithms.cma import usual_population
from jaxevo.algorithms.ga import GA
from jaxevo.algorithms.nsga2 import NSGA2
from jaxevo.algorithms.portfolio import Portfolio
from jaxevo.spaces import Bits, Space


def default_algorithm(
    space: Space, max_evals: int, starts: int, several_objectives: bool
) -> Algorithm:
    """An algorithm whose first population fits the budget and holds the `starts` points of `x0`."""

    def population(usual: int, generations: int) -> int:
        return max(min(usual, max_evals // generations), min(4, max_evals), starts, 2)

    if several_objectives:
        return NSGA2(population=population(100, 20))
    if isinstance(space, Bits):
        return GA(population=population(50, 50))
    usual = usual_population(space.size)
    return (
        Portfolio() if starts <= usual <= max_evals else Portfolio(population=population(usual, 1))
    )
