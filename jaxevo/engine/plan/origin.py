"""How a search in a checkpoint began, which decides the algorithm that goes on with it."""

from typing import NamedTuple, Self

from jaxevo._core.noise import Noise
from jaxevo.algorithms import Algorithm, Polished
from jaxevo.engine.storage.archive import FORMAT
from jaxevo.types import Json


class _PolishedOfFormat2(Polished):
    """It kept the single constraints and the gradient from its algorithm."""

    @property
    def name(self) -> str:
        return f"Polished({self.algorithm.name})"

    def with_gradient(self) -> Self:
        return self


class Origin(NamedTuple):
    algorithm: str | None  # its name, once a run has begun
    max_evals: int  # that the default was sized for
    workers: int | None  # likewise
    format: int = FORMAT
    has_only_violation: bool = False  # in its states, and not the single constraints

    @classmethod
    def of(cls, search: dict[str, Json]) -> "Origin":
        """From what a file holds of one search."""
        name = search["result"] and search["result"]["algorithm"]
        parts = {path.rpartition("run/best/values/")[2] for path in search["state"] or ()}
        has_only_violation = "violation" in parts and "excess" not in parts
        sized_for = search["first_max_evals"], search.get("first_workers")
        return cls(name, *sized_for, search["first_format"], has_only_violation)

    @property
    def _is_before_format_3(self) -> bool:
        return self.format < 3

    @property
    def optimizers_see_trees(self) -> bool:
        """Until format 3 an optax optimiser saw one vector."""
        return not self._is_before_format_3

    def noise_for_the_default(self, noise: Noise | None) -> Noise | None:
        """Until format 3 the default treated both kinds of noise alike."""
        return Noise.INDEPENDENT if noise and self._is_before_format_3 else noise

    def as_it_began(self, algorithm: Algorithm) -> Algorithm:
        is_old = self._is_before_format_3 and type(algorithm) is Polished
        return _PolishedOfFormat2(**vars(algorithm)) if is_old else algorithm

    def hid_excess(self, algorithm: Algorithm, variables: int) -> bool:
        """Whether the search began without single constraints that `algorithm` may take now.

        Descents once took none above 100 variables or 400 constraints.
        """
        began_without = self.has_only_violation or isinstance(algorithm, _PolishedOfFormat2)
        return began_without and algorithm.takes_constraints(1, variables)


def origin_in(content: dict[str, Json] | None) -> Origin | None:
    """Of the one search in a checkpoint's `content`."""
    return None if content is None else Origin.of(content["searches"][0])
