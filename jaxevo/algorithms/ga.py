"""The generational genetic algorithm."""

from jax import Array

from jaxevo import ops
from jaxevo.algorithms.base import Algorithm, Batch, operator, rate, size
from jaxevo.algorithms.breeding import (
    check_elites,
    everyone,
    offspring,
)
from jaxevo.ops._common import Population
from jaxevo.spaces import Space
from jaxevo.types import Crossover, Genes, Mutation, Selection


class GA(Algorithm[Population]):
    """A generational genetic algorithm, composed from operators.

    Each generation selects couples, crosses and mutates them into `population` children, and
    puts the best `elites` parents in place of the worst children.

    Args:
        population: Individuals, and evaluations per generation.
        selection, crossover, mutation: Functions from `jaxevo.ops`, or your own. By default
            binary tournaments, then SBX and polynomial mutation on a `Box`, uniform
            crossover and bit flips on `Bits`, or order crossover and inversion on a `Permutation`.
            On `Mixed` they act on the real variables; a choice is inherited by a coin, and
            mutates to any other option.
        crossover_rate: The chance that a couple is crossed and not copied.
        mutation_rate: The chance that a gene mutates; 1/n by default.
        elites: How many parents survive.

    >>> from functools import partial
    >>> GA(population=40, crossover=partial(ops.sbx, eta=5.0)).crossover
    sbx(eta=5.0)
    """

    population: int = size(100, 2)
    selection: Selection = operator(ops.tournament)
    crossover: Crossover | None = operator(None, usual=ops.sbx)
    mutation: Mutation | None = operator(None, usual=ops.polynomial_mutation)
    crossover_rate: float = rate(0.9)
    mutation_rate: float | None = rate(None)
    elites: int = size(1, 0)

    def _check(self) -> None:
        check_elites(self.elites, self.population)

    def search_space(self, space: Space) -> Space:
        return space

    def init(self, key: Array, genes: Genes, batch: Batch) -> Population:
        return Population(batch.x, batch.cost)

    def ask(self, key: Array, genes: Genes, state: Population) -> tuple[Array, Array, Population]:
        children = offspring(self, key, genes, state.x, state.cost)
        return children, everyone(children), state

    def tell(self, key: Array, genes: Genes, state: Population, batch: Batch) -> Population:
        return Population(*ops.elitism(*state, batch.x, batch.cost, elites=self.elites))
