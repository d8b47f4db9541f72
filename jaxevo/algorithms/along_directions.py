"""What the algorithms that spread a front along reference directions share."""

import functools
from typing import NamedTuple

from jax import Array

from jaxevo import ops, random
from jaxevo.algorithms.abilities import Absorbs
from jaxevo.algorithms.base import Algorithm, Batch
from jaxevo.algorithms.breeding import Members
from jaxevo.ops.survival.scale import Scale
from jaxevo.spaces import Space
from jaxevo.types import Genes, Genomes, PyTree

NARROW_SBX = functools.partial(ops.sbx, eta=30.0)


def ends_kept(objectives: int, population: int) -> int:
    """How many of the front's ends are sure of a place. They leave half to the rest."""
    return min(2 * objectives, population // 2)


def ends_refined(objectives: int, population: int) -> int:
    """How many of them breed in a way of their own, since the usual mate lies inwards."""
    return min(2 * objectives, population // 8)


class State(NamedTuple):
    #: In `NSGA3` the ends and the best first, and in `MOEAD` one for each direction.
    members: Members
    scale: Scale


class AlongDirections(Algorithm[State], Absorbs):
    """A base for those whose `tell` needs nothing from the last `ask`."""

    several_objectives = True

    def search_space(self, space: Space) -> Space:
        return space

    def absorb(self, genes: Genes, state: State, batch: Batch) -> State:
        return self.tell(random.key_words(0), genes, state, batch)

    def members(self, state: State) -> tuple[Genomes, PyTree]:
        return state.members.x, state.members.values

    def diagnostics(self, genes: Genes, state: State) -> dict[str, Array]:
        return {"extent": state.scale.extent}
