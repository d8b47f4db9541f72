"""What the algorithms that descend have in common."""

import dataclasses
from typing import Any, Self, TypeVar

from jax import Array

from jaxevo._core.settings import added_later
from jaxevo.algorithms.abilities import Sizes, UsesWorkers, Weakens
from jaxevo.algorithms.base import Algorithm, Batch, choice, size
from jaxevo.algorithms.breeding import in_whole_rounds
from jaxevo.algorithms.cma import usual_population
from jaxevo.algorithms.fit_values import MOST_PARAMETERS, Residuals
from jaxevo.algorithms.newton.curvature import DENSE_UP_TO
from jaxevo.algorithms.newton.descent import Descent
from jaxevo.algorithms.newton.marquardt import Marquardt
from jaxevo.algorithms.newton.trust_region import TrustRegion
from jaxevo.spaces import Reals

State = TypeVar("State")

_MOST_CONSTRAINTS = 5000  # each takes a pass for its gradient; an equality counts twice
_MOST_SLOPES = 4_000_000  # constraints times variables, which a descent holds four times over
_STEPS_TO_LEARN = 10  # for each variable, after which BFGS has made up for the residuals

# Variables up to which "auto" takes a model. With more, differences are better in narrow valleys,
# but they leave workers idle.
_MODEL_UP_TO, _MODEL_WITH_WORKERS = 8, 16

AnyDescent = Descent | Marquardt | TrustRegion


def is_a_plain_fit(batch: Batch) -> bool:
    """Whether it holds residuals, of a problem with no constraints but its bounds."""
    return isinstance(batch.values, Residuals)


class Descending(Algorithm[State], UsesWorkers, Weakens):
    """An algorithm that holds a `Descent`."""

    population: int | None = size(None, 2, 10_000)
    gradient: str = choice("auto", "exact", "differences", "model")
    workers: int | None = added_later(size(None, 1, 10_000))

    @property
    def uses_gradient(self) -> bool:
        return self.gradient == "exact"

    def with_gradient(self) -> Self:
        return dataclasses.replace(self, gradient="exact") if self.gradient == "auto" else self

    def for_workers(self, workers: int, variables: int) -> Self:
        """A model takes longer over a step than a cheap JAX objective would, but not Python."""
        workers = self.workers or workers
        is_small = variables <= (_MODEL_WITH_WORKERS if workers > 1 else _MODEL_UP_TO)
        gradient = "model" if self.gradient == "auto" and is_small else self.gradient
        population = self.population or in_whole_rounds(usual_population(variables), workers)
        return dataclasses.replace(self, population=population, gradient=gradient, workers=workers)

    def takes_constraints(self, count: int, variables: int) -> bool:
        return 0 < count <= _MOST_CONSTRAINTS and count * variables <= _MOST_SLOPES

    def weaknesses(self, sizes: Sizes) -> list[str]:
        count, n, found = sizes.constraints, sizes.variables, []
        if count and not self.takes_constraints(count, n):
            found.append(
                f"{self.name} follows up to {min(_MOST_CONSTRAINTS, _MOST_SLOPES // n):,} "
                f"constraints on {n:,} variables, and there are {count:,} (an equality counts "
                "twice). So it sees only how infeasible a point is, and may end far from the "
                "optimum; give limits on single variables as bounds, and join other constraints "
                "into fewer, as with jax.nn.logsumexp."
            )
        enough = _STEPS_TO_LEARN * n * (1 if self.uses_gradient else n + 1)
        if sizes.is_fit and n > MOST_PARAMETERS:
            found.append(
                f"With {n:,} parameters {self.name} sees only the sum of squares, and needs more "
                f"evaluations than it would with the residuals; fit {MOST_PARAMETERS} or fewer at "
                "a time, or give that sum to je.minimize, which does not warn."
            )
        elif sizes.is_fit and count and sizes.max_evals < enough:
            found.append(
                f"With constraints {self.name} sees only the sum of squares, and for {n:,} "
                f"parameters may need {enough:,} evaluations to make up for the residuals; raise "
                "max_evals, or give the constraints as bounds."
            )
        return found

    def _descent_from(self, x: Array, reach: Array, like: Batch) -> AnyDescent:
        if is_a_plain_fit(like):
            return Marquardt.start(x, reach, like, self.uses_gradient)
        if self.gradient == "model" and like.constraints is None and len(x) <= DENSE_UP_TO:
            return TrustRegion.start(x, reach, like)
        return Descent.start(x, reach, like, self.uses_gradient)

    def _descent_after(self, last: Any, x: Array, reach: Array, like: Batch) -> AnyDescent:
        """With what the `last` one, which is of the same kind, has learnt of the function."""
        return self._descent_from(x, reach, like).following(last)

    def _asked(self, descent: AnyDescent, genes: Reals) -> tuple[Array, Array]:
        block = self.first_size(genes)
        return descent.ask(genes, block, min(self.workers or 1, block))

    def _told(self, descent: AnyDescent, genes: Reals, batch: Batch, least: Array) -> AnyDescent:
        return descent.tell(genes, batch, least, min(self.workers or 1, len(batch.x)))

    def first_size(self, genes: Reals) -> int:
        return self.population or usual_population(genes.size)
