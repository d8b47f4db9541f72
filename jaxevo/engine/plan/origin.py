"""How a search in a checkpoint began, which decides the algorithm that goes on with it."""

from typing import NamedTuple, Self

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

    def takes_constraints(self, count: int, variables: int) -> bool:
        return False


class Origin(NamedTuple):
    algorithm: str | None  # its name, once a run has begun
    max_evals: int  # that the default was sized for
    workers: int | None  # likewise
    format: int = FORMAT

    @classmethod
    def of(cls, search: dict[str, Json]) -> "Origin":
        """From what a file holds of one search."""
        name = search["result"] and search["result"]["algorithm"]
        return cls(
            name, search["first_max_evals"], search.get("first_workers"), search["first_format"]
        )

    def as_it_began(self, algorithm: Algorithm) -> Algorithm:
        is_old = self.format <= 2 and type(algorithm) is Polished
        return _PolishedOfFormat2(**vars(algorithm)) if is_old else algorithm


def origin_in(content: dict[str, Json] | None) -> Origin | None:
    """Of the one search in a checkpoint's `content`."""
    return None if content is None else Origin.of(content["searches"][0])
