"""Operators: pure functions of a key and arrays, usable alone or inside an algorithm.

    selection(key, cost, count)     -> indices; lower cost is better
    crossover(key, a, b, space)     -> two children; inside an algorithm `a` is the better parent
    mutation(key, x, space, rate)   -> x changed, each gene with probability `rate`

Genomes lie along the last axis and any leading axes are a batch. Bind other settings with
`functools.partial`. A function of your own with the same signature works in the same places.
"""

from jaxevo.ops.blend import blx, pbx
from jaxevo.ops.decimal import decimal_mutation, integer_mutation
from jaxevo.ops.discrete import bit_flip, one_point, two_point, uniform_crossover
from jaxevo.ops.gradient_search import GradientSearch
from jaxevo.ops.linear import arithmetic_crossover, heuristic_crossover, linear_bga
from jaxevo.ops.local_search import XHC, XLS, LocalSearch, SolisWets
from jaxevo.ops.mutation import bga_mutation, gaussian_mutation, polynomial_mutation
from jaxevo.ops.pareto import crowding_distance, nondominated_sort
from jaxevo.ops.proportional import roulette, stochastic_universal_sampling
from jaxevo.ops.selection import (
    negative_assortative_mating,
    positive_assortative_mating,
    tournament,
)
from jaxevo.ops.simulated_binary import adapt_eta, sbx
from jaxevo.ops.survival import elitism, replace_worst

__all__ = [
    "XHC",
    "XLS",
    "GradientSearch",
    "LocalSearch",
    "SolisWets",
    "adapt_eta",
    "arithmetic_crossover",
    "bga_mutation",
    "bit_flip",
    "blx",
    "crowding_distance",
    "decimal_mutation",
    "elitism",
    "gaussian_mutation",
    "heuristic_crossover",
    "integer_mutation",
    "linear_bga",
    "negative_assortative_mating",
    "nondominated_sort",
    "one_point",
    "pbx",
    "polynomial_mutation",
    "positive_assortative_mating",
    "replace_worst",
    "roulette",
    "sbx",
    "stochastic_universal_sampling",
    "tournament",
    "two_point",
    "uniform_crossover",
]
