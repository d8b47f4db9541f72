"""What an algorithm may be able to do besides ask and tell.

Each ability is a class to inherit from, and a function that serves any algorithm: it calls the
method if there is one, and otherwise does what is usual.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo._core.cost import infeasible_floor
from jaxevo.algorithms.base import Algorithm, Batch, OwnGenes
from jaxevo.fast import index_of_min, take
from jaxevo.fast.linalg import weighted_sum
from jaxevo.ops._common import Population
from jaxevo.ops.survival.replacement import admitted
from jaxevo.spaces import Reals
from jaxevo.types import Genomes, PyTree


class Finishes(abc.ABC):
    """An algorithm that can say when it has nothing more to find. `Restarts` then begins anew.

    >>> import jaxevo as je
    >>> isinstance(je.SHADE(), Finishes), isinstance(je.GA(), Finishes)
    (True, False)
    """

    @abc.abstractmethod
    def has_finished(self, genes: OwnGenes, state: Any) -> Array:
        """One truth value, after a `tell`."""


def has_finished(algorithm: Algorithm, genes: OwnGenes, state: PyTree) -> Array:
    if isinstance(algorithm, Finishes):
        return algorithm.has_finished(genes, state)
    return jnp.array(False)


class Absorbs(abc.ABC):
    """An algorithm that has a use for points that it never asked for, as from `Optimizer.add`.

    A search with one centre starts again at such a point if it is better than its own.

    >>> import jaxevo as je
    >>> isinstance(je.CMAES(), Absorbs)
    True
    """

    @abc.abstractmethod
    def absorb(self, genes: OwnGenes, state: Any, batch: Batch) -> Any:
        """The state after the points of `batch`, between a `tell` and the next `ask`."""


def absorb(algorithm: Algorithm, genes: OwnGenes, state: PyTree, batch: Batch) -> PyTree:
    """Usually they replace worse members, if the state is a `Population` or has such `members`."""
    if isinstance(algorithm, Absorbs):
        return algorithm.absorb(genes, state, batch)
    if isinstance(state, Population):
        return admitted(state, batch.x, batch.cost)
    if isinstance(members := getattr(state, "members", None), Population):
        return state._replace(members=admitted(members, batch.x, batch.cost))
    return state


class WindsUp(abc.ABC):
    """An algorithm with last things to do before it is given up, such as to polish its best."""

    @abc.abstractmethod
    def wind_up(self, state: Any) -> Any:
        """The state that begins them."""

    @abc.abstractmethod
    def is_winding_up(self, state: Any) -> Array: ...


def wind_up(algorithm: Algorithm, state: PyTree) -> PyTree:
    return algorithm.wind_up(state) if isinstance(algorithm, WindsUp) else state


def is_winding_up(algorithm: Algorithm, state: PyTree) -> Array:
    return algorithm.is_winding_up(state) if isinstance(algorithm, WindsUp) else jnp.array(False)


class UsesWorkers(abc.ABC):
    """An algorithm that asks otherwise when its values come from Python, some at a time."""

    @abc.abstractmethod
    def for_workers(self, workers: int, variables: int) -> Algorithm:
        """What to run in its place."""


def for_workers(algorithm: Algorithm, workers: int, variables: int) -> Algorithm:
    if isinstance(algorithm, UsesWorkers):
        return algorithm.for_workers(workers, variables)
    return algorithm


class PlansBudget(abc.ABC):
    """An algorithm whose state holds plans for the budget."""

    @abc.abstractmethod
    def extend(self, state: Any, more: Array) -> Any:
        """The state for a budget that is larger by `more`."""


def extend(algorithm: Algorithm, state: PyTree, more: Array) -> PyTree:
    return algorithm.extend(state, more) if isinstance(algorithm, PlansBudget) else state


class HasMean(abc.ABC):
    """An algorithm that samples around a point. A noisy run reports a running mean of that."""

    @abc.abstractmethod
    def sampling_mean(self, genes: Reals, state: Any, batch: Batch) -> Genomes:
        """That point, after `batch`."""

    @property
    def has_own_mean(self) -> bool:
        """A wrapper has one only if its algorithm does."""
        return True


def has_own_mean(algorithm: Algorithm) -> bool:
    return isinstance(algorithm, HasMean) and algorithm.has_own_mean


def sampling_mean(algorithm: Algorithm, genes: Reals, state: PyTree, batch: Batch) -> Genomes:
    """Usually the mean of the batch's feasible points."""
    if isinstance(algorithm, HasMean):
        return algorithm.sampling_mean(genes, state, batch)
    weights = (batch.cost < infeasible_floor(genes.dtype)).astype(genes.dtype)
    weights = jnp.where(jnp.any(weights > 0), weights, batch.mask)
    return weighted_sum(weights / jnp.maximum(jnp.sum(weights), 1), batch.x)


class HasCentre(abc.ABC):
    """An algorithm that can say from its state alone where it stands, for `AskTell.centre`."""

    @abc.abstractmethod
    def centre(self, genes: OwnGenes, state: Any) -> Genomes | None:
        """One genome, or None if it stands at the best point so far."""


def centre(algorithm: Algorithm, genes: OwnGenes, state: PyTree) -> Genomes | None:
    """Usually the best member, if the state is a `Population` or has such `members`."""
    if isinstance(algorithm, HasCentre):
        return algorithm.centre(genes, state)
    members = state if isinstance(state, Population) else getattr(state, "members", None)
    return take(members.x, index_of_min(members.cost)) if isinstance(members, Population) else None


class SpansSteps(abc.ABC):
    """An algorithm whose generations may take several steps. Common noise must span them too."""

    @abc.abstractmethod
    def is_mid_generation(self, state: Any) -> Array:
        """Whether the next ask's points will be ranked together with the last one's."""


def is_mid_generation(algorithm: Algorithm, state: PyTree) -> Array:
    if isinstance(algorithm, SpansSteps):
        return algorithm.is_mid_generation(state)
    return jnp.array(False)


class Sizes(NamedTuple):
    """Of a search, as far as they are known."""

    variables: int
    reals: int  # those of them that lie on a scale
    constraints: int  # an equality counts twice
    max_evals: int
    is_fit: bool


class Weakens(abc.ABC):
    """An algorithm that falls back on a weaker method at some sizes. The engine warns of it."""

    @abc.abstractmethod
    def weaknesses(self, sizes: Sizes) -> list[str]:
        """For each thing that is lost at these `sizes`, a text with the size and a way out."""


def weaknesses(algorithm: Algorithm, sizes: Sizes) -> list[str]:
    return algorithm.weaknesses(sizes) if isinstance(algorithm, Weakens) else []


class Traits(NamedTuple):
    """What the engine may know of an algorithm before it runs."""

    #: How many slots of a `sparse` ask are evaluated at a time, if not about an eighth.
    block: int | None = None
    #: Whether a step is worth sharing out among devices, when there are fewer runs than those.
    shares_population: bool = False
    #: Whether it makes its genomes inside the space, which saves a pass over a huge batch.
    stays_inside: bool = False
    #: Why it cannot take three or more objectives, if it takes two.
    refusal_of_many: str | None = None


class HasTraits(abc.ABC):
    @property
    @abc.abstractmethod
    def traits(self) -> Traits: ...


def traits(algorithm: Algorithm) -> Traits:
    return algorithm.traits if isinstance(algorithm, HasTraits) else Traits()
