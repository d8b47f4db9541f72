"""The searches that `Portfolio`'s stages run. Each is a state that can start anew at a point.

Side by side every searcher takes every step, so stages share them and do not each have their own.
"""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxevo.algorithms import schedule
from jaxevo.algorithms.base import Batch
from jaxevo.algorithms.cma import CMA
from jaxevo.algorithms.stages.axes import Sweep
from jaxevo.algorithms.stages.grouping import Grouping
from jaxevo.algorithms.stages.shrinking_de import ShrinkingDE
from jaxevo.fast import update_if
from jaxevo.ops._common import Population
from jaxevo.spaces import Reals
from jaxevo.types import Genomes


class StartingPoint(NamedTuple):
    """Where a stage begins."""

    x: Array
    reach: Array  # the first step in each variable
    blocks: Array  # the population, as a multiple of one ask
    free: ArrayLike = np.True_  # the variables to search, for a searcher that can hold the others
    evals: ArrayLike = np.int32(0)  # for a searcher that plans its run


class Context(NamedTuple):
    """What a searcher may know of the search that it is a part of."""

    genes: Reals
    best: Population
    slots: int
    passes: int  # over all axes in vain, before a fruitful search along them ends


class Searcher(Protocol):
    @classmethod
    def first(cls, context: Context, reach: Array) -> Self: ...

    def started(self, context: Context, start: StartingPoint) -> Self: ...

    def ask(
        self, key: Array, context: Context, is_active: Array, asked: tuple[Genomes, Array]
    ) -> tuple[Genomes, Array, Self]:
        """Its points and their mask if it `is_active`, and otherwise those `asked` before it."""

    def tell(self, context: Context, batch: Batch) -> Self: ...

    @property
    def is_over(self) -> Array: ...


class ByCMA(NamedTuple):
    """CMA-ES. It is the first to ask, and the one that finishes the search."""

    cma: CMA

    @classmethod
    def first(cls, context: Context, reach: Array) -> "ByCMA":
        genes = context.genes
        most = max(1, min(schedule.MOST_BLOCKS, schedule.MOST_GENES // genes.size))
        sizes = {"block": context.slots, "most_blocks": most}
        diagonal = genes.size > schedule.FULL_UP_TO
        return cls(CMA.start(genes, context.best.x, reach, **sizes, diagonal=diagonal))

    def started(self, context: Context, start: StartingPoint) -> "ByCMA":
        return ByCMA(self.cma.restarted(context.genes, start.x, start.reach, start.blocks))

    def ask(
        self, key: Array, context: Context, is_active: Array, asked: tuple[Genomes, Array]
    ) -> tuple[Genomes, Array, "ByCMA"]:
        """It samples in any case: rarely for nothing, but a branch would copy its arrays."""
        x, mask, cma = self.cma.ask(key, context.genes)
        return x, mask, ByCMA(cma)

    def tell(self, context: Context, batch: Batch) -> "ByCMA":
        return ByCMA(self.cma.tell(context.genes, batch.cost, context.best.cost))

    @property
    def is_over(self) -> Array:
        return self.cma.progress.over

    def hurried(self, genes: Reals) -> "ByCMA":
        """With the smallest population, and all that it has learnt."""
        return ByCMA(self.cma.resized(genes, jnp.int32(1)))


class AlongAxes(NamedTuple):
    """A global search along one variable at a time, from the best point."""

    sweep: Sweep

    @classmethod
    def first(cls, context: Context, reach: Array) -> "AlongAxes":
        return cls(Sweep.start(context.genes, context.best.x))

    def started(self, context: Context, start: StartingPoint) -> "AlongAxes":
        return self.first(context, start.reach)

    def ask(
        self, key: Array, context: Context, is_active: Array, asked: tuple[Genomes, Array]
    ) -> tuple[Genomes, Array, "AlongAxes"]:
        def points(_: Genomes) -> Genomes:
            return self.sweep.ask(key, context.genes, context.best.x, context.slots)

        return update_if(is_active, points, asked[0]), asked[1], self

    def tell(self, context: Context, batch: Batch) -> "AlongAxes":
        genes, best, slots, passes = context
        return AlongAxes(self.sweep.tell(genes, best.x, slots, passes))

    @property
    def is_over(self) -> Array:
        return self.sweep.patience == 0


class InPairs(NamedTuple):
    """Moves of one and two variables from the best point, which show the groups that they form."""

    grouping: Grouping

    @classmethod
    def first(cls, context: Context, reach: Array) -> "InPairs":
        return cls(Grouping.start(context.best, context.slots))

    def started(self, context: Context, start: StartingPoint) -> "InPairs":
        return self.first(context, start.reach)

    def ask(
        self, key: Array, context: Context, is_active: Array, asked: tuple[Genomes, Array]
    ) -> tuple[Genomes, Array, "InPairs"]:
        return *update_if(is_active, lambda _: self.grouping.ask(context.genes), asked), self

    def tell(self, context: Context, batch: Batch) -> "InPairs":
        return InPairs(self.grouping.tell(batch.cost))

    @property
    def is_over(self) -> Array:
        return self.grouping.is_over


class ByDE(NamedTuple):
    """Differential evolution of some variables, over their whole range."""

    de: ShrinkingDE

    @classmethod
    def first(cls, context: Context, reach: Array) -> "ByDE":
        return cls(ShrinkingDE.room(context.best.x, context.slots))

    def started(self, context: Context, start: StartingPoint) -> "ByDE":
        return ByDE(self.de.started(start.x, jnp.asarray(start.free), jnp.asarray(start.evals)))

    def ask(
        self, key: Array, context: Context, is_active: Array, asked: tuple[Genomes, Array]
    ) -> tuple[Genomes, Array, "ByDE"]:
        x = update_if(is_active, lambda _: self.de.ask(key, context.genes), asked[0])
        return x, asked[1], self

    def tell(self, context: Context, batch: Batch) -> "ByDE":
        return ByDE(self.de.tell(Population(batch.x, batch.cost), context.best.cost))

    @property
    def is_over(self) -> Array:
        return self.de.is_over


class Searchers(NamedTuple):
    """A stage names one of these. They ask in this order."""

    by_cma: ByCMA
    along_axes: AlongAxes
    in_pairs: InPairs
    by_de: ByDE
