"""What all the runs of a search share, as a pytree in which only sizes are static."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
from jax import Array

from jaxevo._core.function import Function
from jaxevo._core.noise import Noise
from jaxevo.algorithms import Algorithm
from jaxevo.engine.run.shapes import shapes_of
from jaxevo.engine.run.traced_function import TracedFunction
from jaxevo.spaces import Space
from jaxevo.types import AnyArray, Args, Genes, PyTree

_FUNCTIONS = "objective", "constraints", "equalities"


class StallRule(NamedTuple):
    evals: Array
    tolerance: Array


def _genes(space: Space) -> Genes:
    return space.genes


def _a_genome(space: Space) -> Array:
    return space.genes.sample(0, 1)[0]


def _a_point(space: Space) -> PyTree:
    return space.decode(_a_genome(space))


def point_shapes(space: Space) -> PyTree:
    """Shapes with the structure of a point."""
    return shapes_of(_a_point, space)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """Everything but the run's number and its `run_args`. Its arrays are NumPy's until traced."""

    algorithm: Algorithm
    space: Space  # the one that the algorithm searches
    key: AnyArray  # two words
    max_evals: Array
    target: AnyArray  # as a cost; -inf for none
    marks: Array  # the evaluation counts at which the history is written
    x0: AnyArray | None  # genomes
    equality_tolerance: Array
    maximize: bool = dataclasses.field(metadata={"static": True})
    stall: StallRule | None = None
    noise: Noise | None = dataclasses.field(default=None, metadata={"static": True})
    #: Whether a run's state must stay as it was at its end, for a larger budget to take up.
    keeps_ends: bool = dataclasses.field(default=False, metadata={"static": True})
    #: How many evaluations a run's log has room for; 0 if it keeps none.
    log_rows: int = dataclasses.field(default=0, metadata={"static": True})
    #: Whether the objective is a sum of squares, with its residuals as aux.
    is_fit: bool = dataclasses.field(default=False, metadata={"static": True})
    #: Whether the algorithm is kept from the single constraints, as it was when the search began.
    hides_excess: bool = dataclasses.field(default=False, metadata={"static": True})
    #: How the slots of a step are shared out among devices, if they are.
    slots: jax.sharding.Sharding | None = dataclasses.field(default=None, metadata={"static": True})
    #: A `Function` is called on the host. With None, values come from outside.
    objective: TracedFunction | Function | None = None
    constraints: TracedFunction | Function | None = None
    equalities: TracedFunction | Function | None = None
    args: Args = ()
    #: Differs whenever an algorithm or operator of the user's own has come to compute otherwise.
    version: object = dataclasses.field(default=None, metadata={"static": True})

    def without_objective(self) -> "Task":
        """What the algorithm's side needs, so that its traces serve every objective."""
        return dataclasses.replace(self, objective=None, constraints=None, equalities=None, args=())

    def without_algorithm(self) -> "Task":
        """For a program that gets the algorithm apart from the task, or needs none."""
        return dataclasses.replace(self, algorithm=cast(Algorithm, None))

    @property
    def functions(self) -> dict[str, Any]:
        """The user's, by the name of their field. Those that were not given are left out."""
        return {name: getattr(self, name) for name in _FUNCTIONS if getattr(self, name) is not None}

    def gives_excess(self, count: int) -> bool:
        """Whether the algorithm gets the single values of that many constraints."""
        return not self.hides_excess and self.algorithm.takes_constraints(count, self.space.size)

    @property
    def sign(self) -> int:
        """What a value is multiplied by, so that lower is better."""
        return -1 if self.maximize else 1

    @property
    def point(self) -> PyTree:
        return point_shapes(self.space)

    @property
    def genome(self) -> PyTree:
        """The shape of one."""
        return shapes_of(_a_genome, self.space)

    @property
    def first_size(self) -> int:
        return self.algorithm.first_size(shapes_of(_genes, self.space))
