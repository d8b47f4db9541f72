"""One algorithm on one problem."""

import dataclasses
import functools

import numpy as np

from jaxevo.engine import Result, Status
from jaxevo.engine.storage.result import usable
from jaxevo.types import Json


def evals_to_target(result: Result) -> np.ndarray:
    """Each run's evaluations, or infinity if it did not reach the target."""
    return np.where(np.asarray(result.status) == Status.TARGET_REACHED, result.evals, np.inf)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Cell:
    """One algorithm's runs on one problem, and what it takes to replay them.

    >>> import jaxevo as je
    >>> study = je.studies.run(je.GA(), je.problems.sphere(3), key=0, runs=5, max_evals=900)
    >>> cell = study.cells[0]
    >>> cell.kind, cell.settings["population"], cell.scores.shape
    ('GA', 100, (5,))
    """

    algorithm: str  # its label
    problem: str  # likewise
    kind: str  # the algorithm's class
    settings: dict[str, Json]  # for `algorithm_named(kind, settings)`
    max_evals: int
    target: float | None
    optimum: float | None
    reference: list[float] | None  # for hypervolumes
    front: np.ndarray | None  # the true one, or None
    dtype: str
    result: Result

    @property
    def higher_is_better(self) -> bool:
        return self.result.maximized or self.result.objectives > 1

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """Each run's value or hypervolume. A run with no usable point has the worst infinity."""
        if self.result.objectives > 1:
            return self.result.hypervolume(np.asarray(self.reference))
        worst = -np.inf if self.higher_is_better else np.inf
        return np.where(usable(self.result), np.asarray(self.result.fun, float), worst)

    def __repr__(self) -> str:
        return f"Cell({self.algorithm!r} on {self.problem!r})"
