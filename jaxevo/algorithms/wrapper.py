"""The base of an algorithm that is built around another."""

import dataclasses
from typing import Any, NamedTuple, Self

from jax import Array

from jaxevo._core.settings import part
from jaxevo.algorithms import abilities as able
from jaxevo.algorithms.base import Algorithm, Batch, OwnGenes
from jaxevo.algorithms.ga import GA
from jaxevo.spaces import Reals, Space
from jaxevo.types import Genomes, PyTree


class State(NamedTuple):
    inner: PyTree


class Wrapper(
    Algorithm[Any],
    able.Finishes,
    able.Absorbs,
    able.WindsUp,
    able.UsesWorkers,
    able.PlansBudget,
    able.HasMean,
    able.HasCentre,
    able.SpansSteps,
    able.Weakens,
    able.HasTraits,
):
    """An algorithm that hands all that you do not override to another `algorithm`.

    Its state is a `NamedTuple` whose field `inner` is the state of that one. To keep more, override
    `init` and return a tuple of your own. docs/extending.md has an example.

    >>> import jaxevo as je
    >>> wrapped = Wrapper(algorithm=je.SQP())
    >>> wrapped.name, wrapped.takes_constraints(2, 10)
    ('Wrapper(SQP)', True)
    """

    algorithm: Algorithm = part(GA(), Algorithm)

    def _inner(self, state: Any) -> PyTree:
        is_twice = isinstance(getattr(state, "inner", None), State)
        if not hasattr(state, "inner") or (is_twice and not isinstance(self.algorithm, Wrapper)):
            raise TypeError(
                f"The state of {type(self).__name__} must be a NamedTuple whose field `inner` is "
                "what self.algorithm.init returns; keep it so in ask and tell."
            )
        return state.inner

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({self.algorithm.name})"

    @property
    def sparse(self) -> bool:
        return self.algorithm.sparse

    @property
    def several_objectives(self) -> bool:
        return self.algorithm.several_objectives

    @property
    def uses_gradient(self) -> bool:
        return self.algorithm.uses_gradient

    @property
    def traits(self) -> able.Traits:
        """A subclass may move the points, so those are not taken to stay inside."""
        return able.traits(self.algorithm)._replace(stays_inside=False)

    def with_gradient(self) -> Self:
        keen = self.algorithm.with_gradient()
        return self if keen is self.algorithm else dataclasses.replace(self, algorithm=keen)

    def takes_constraints(self, count: int, variables: int) -> bool:
        return self.algorithm.takes_constraints(count, variables)

    def for_workers(self, workers: int, variables: int) -> Self:
        inner = able.for_workers(self.algorithm, workers, variables)
        return self if inner is self.algorithm else dataclasses.replace(self, algorithm=inner)

    def weaknesses(self, sizes: able.Sizes) -> list[str]:
        return able.weaknesses(self.algorithm, sizes)

    def search_space(self, space: Space) -> Space:
        return self.algorithm.search_space(space)

    def first_size(self, genes: OwnGenes) -> int:
        return self.algorithm.first_size(genes)

    def first_population(self, key: Array, genes: OwnGenes) -> Array:
        return self.algorithm.first_population(key, genes)

    def init(self, key: Array, genes: OwnGenes, batch: Batch) -> Any:
        return State(self.algorithm.init(key, genes, batch))

    def ask(self, key: Array, genes: OwnGenes, state: Any) -> tuple[Genomes, Array, Any]:
        x, mask, inner = self.algorithm.ask(key, genes, self._inner(state))
        return x, mask, state._replace(inner=inner)

    def tell(self, key: Array, genes: OwnGenes, state: Any, batch: Batch) -> Any:
        return state._replace(inner=self.algorithm.tell(key, genes, self._inner(state), batch))

    def wants_gradient(self, state: Any) -> Array:
        return self.algorithm.wants_gradient(self._inner(state))

    def members(self, state: Any) -> tuple[Genomes, PyTree]:
        return self.algorithm.members(self._inner(state))

    def diagnostics(self, genes: OwnGenes, state: Any) -> dict[str, Array]:
        return self.algorithm.diagnostics(genes, self._inner(state))

    def has_finished(self, genes: OwnGenes, state: Any) -> Array:
        return able.has_finished(self.algorithm, genes, self._inner(state))

    def absorb(self, genes: OwnGenes, state: Any, batch: Batch) -> Any:
        inner = able.absorb(self.algorithm, genes, self._inner(state), batch)
        return state._replace(inner=inner)

    def wind_up(self, state: Any) -> Any:
        return state._replace(inner=able.wind_up(self.algorithm, self._inner(state)))

    def is_winding_up(self, state: Any) -> Array:
        return able.is_winding_up(self.algorithm, self._inner(state))

    def extend(self, state: Any, more: Array) -> Any:
        return state._replace(inner=able.extend(self.algorithm, self._inner(state), more))

    @property
    def has_own_mean(self) -> bool:
        return able.has_own_mean(self.algorithm)

    def sampling_mean(self, genes: Reals, state: Any, batch: Batch) -> Genomes:
        return able.sampling_mean(self.algorithm, genes, self._inner(state), batch)

    def centre(self, genes: OwnGenes, state: Any) -> Genomes | None:
        return able.centre(self.algorithm, genes, self._inner(state))

    def is_mid_generation(self, state: Any) -> Array:
        return able.is_mid_generation(self.algorithm, self._inner(state))


def refuse_several_objectives(algorithm: Algorithm, verb: str) -> None:
    if algorithm.several_objectives:
        raise ValueError(
            f"algorithm={type(algorithm).__name__}() has no one best point to {verb}; use it alone."
        )
