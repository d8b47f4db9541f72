"""What the algorithms that descend have in common."""

import dataclasses
from typing import Self, TypeVar

from jax import Array

from jaxevo.algorithms.base import Algorithm, Batch, choice, size
from jaxevo.algorithms.cma import usual_population
from jaxevo.algorithms.newton.descent import Descent
from jaxevo.algorithms.newton.marquardt import Marquardt, Residuals
from jaxevo.spaces import Reals

State = TypeVar("State")

_MOST_CONSTRAINTS = 5000  # each takes a pass for its gradient; an equality counts twice
_MOST_SLOPES = 4_000_000  # constraints times variables, which a descent holds four times over


AnyDescent = Descent | Marquardt


def is_a_plain_fit(batch: Batch) -> bool:
    """Whether it holds residuals, of a problem with no constraints but its bounds."""
    return isinstance(batch.values, Residuals)


class Descending(Algorithm[State]):
    """An algorithm that holds a `Descent`."""

    population: int | None = size(None, 2, 10_000)
    gradient: str = choice("auto", "exact", "differences")

    @property
    def uses_gradient(self) -> bool:
        return self.gradient == "exact"

    def with_gradient(self) -> Self:
        return dataclasses.replace(self, gradient="exact") if self.gradient == "auto" else self

    def takes_constraints(self, count: int, variables: int) -> bool:
        return 0 < count <= _MOST_CONSTRAINTS and count * variables <= _MOST_SLOPES

    def _descent_from(self, x: Array, reach: Array, like: Batch) -> AnyDescent:
        kind = Marquardt if is_a_plain_fit(like) else Descent
        return kind.start(x, reach, like, self.uses_gradient)

    def first_size(self, genes: Reals) -> int:
        return self.population or usual_population(genes.size)
