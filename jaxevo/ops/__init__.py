"""Operators: pure functions of a key and arrays, usable alone or inside an algorithm.

    selection(key, cost, count)     -> indices; lower cost is better
    crossover(key, a, b, space)     -> two children; inside an algorithm `a` is the better parent
    mutation(key, x, space, rate)   -> x changed, each gene with probability `rate`

Genomes lie along the last axis and any leading axes are a batch. Bind other settings with
`functools.partial`. A function of your own with the same signature works in the same places.

`self_adaptive_sbx`, `xhc`, `mcpc` and `combined_crossover` are the papers' methods as single
calls, for a loop of your own.
"""

from jaxevo.ops.crossover.blend import blx, pbx
from jaxevo.ops.crossover.combined import combined_crossover
from jaxevo.ops.crossover.discrete import one_point, two_point, uniform_crossover
from jaxevo.ops.crossover.linear import arithmetic_crossover, heuristic_crossover, linear_bga
from jaxevo.ops.crossover.multiple import mcpc
from jaxevo.ops.crossover.orders import edge_crossover, order_crossover
from jaxevo.ops.crossover.self_adaptive import adapt_eta, self_adaptive_sbx
from jaxevo.ops.crossover.simulated_binary import sbx
from jaxevo.ops.local_search.base import LocalSearch
from jaxevo.ops.local_search.climbing import XHC, XLS, xhc
from jaxevo.ops.local_search.gradient import GradientSearch
from jaxevo.ops.local_search.solis_wets import SolisWets
from jaxevo.ops.mutation.bits import bit_flip
from jaxevo.ops.mutation.decimal import decimal_mutation, integer_mutation
from jaxevo.ops.mutation.orders import insertion_mutation, inversion_mutation, swap_mutation
from jaxevo.ops.mutation.real import bga_mutation, gaussian_mutation, polynomial_mutation
from jaxevo.ops.selection.mating import negative_assortative_mating, positive_assortative_mating
from jaxevo.ops.selection.proportional import roulette, stochastic_universal_sampling
from jaxevo.ops.selection.tournaments import tournament
from jaxevo.ops.survival.pareto import crowding_distance, nondominated_sort
from jaxevo.ops.survival.replacement import elitism, replace_worst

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
    "combined_crossover",
    "crowding_distance",
    "decimal_mutation",
    "edge_crossover",
    "elitism",
    "gaussian_mutation",
    "heuristic_crossover",
    "insertion_mutation",
    "integer_mutation",
    "inversion_mutation",
    "linear_bga",
    "mcpc",
    "negative_assortative_mating",
    "nondominated_sort",
    "one_point",
    "order_crossover",
    "pbx",
    "polynomial_mutation",
    "positive_assortative_mating",
    "replace_worst",
    "roulette",
    "sbx",
    "self_adaptive_sbx",
    "stochastic_universal_sampling",
    "swap_mutation",
    "tournament",
    "two_point",
    "uniform_crossover",
    "xhc",
]
