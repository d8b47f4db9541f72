"""Operators: pure functions of a key and arrays, usable alone or inside an algorithm.

    selection(key, cost, count)     -> indices; lower cost is better
    crossover(key, a, b, space)     -> two children; inside an algorithm `a` is the better parent
    mutation(key, x, space, rate)   -> x changed, each gene with probability `rate`

Genomes lie along the last axis and any leading axes are a batch. Bind other settings with
`functools.partial`. A function of your own with the same signature works in the same places.
"""

from jaxevo.ops.mutation import gaussian_mutation, polynomial_mutation
from jaxevo.ops.selection import tournament
from jaxevo.ops.simulated_binary import adapt_eta, sbx
from jaxevo.ops.survival import elitism

__all__ = [
    "adapt_eta",
    "elitism",
    "gaussian_mutation",
    "polynomial_mutation",
    "sbx",
    "tournament",
]
