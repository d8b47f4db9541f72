"""The GA with self-adaptive multiple crossovers per couple (MCPC).

The label's rule is in `ops/crossover/multiple.py`. The paper has no equations; docs/papers/mcpc.md
gives the reading. It selects couples one by one until the population is full. Here as many are
selected as could be needed, and those that find no room are neither used nor counted.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import ops, random
from jaxevo.algorithms.abilities import Absorbs, HasCentre
from jaxevo.algorithms.base import Algorithm, Batch, choice, count, operator, rate, size
from jaxevo.algorithms.breeding import check_elites, couples, everyone, mutate
from jaxevo.fast import compute_once, index_of_min, take
from jaxevo.fast.across_runs import take_in_passing
from jaxevo.fast.ranking import search_sorted
from jaxevo.fast.running import capped_total
from jaxevo.ops._common import Population
from jaxevo.ops.crossover.couples import brood
from jaxevo.ops.crossover.multiple import VARIANTS, Label
from jaxevo.ops.survival.replacement import admitted
from jaxevo.spaces import BitCoded, Bits, Box, Space
from jaxevo.types import Crossover, Mutation, Selection


class State(NamedTuple):
    members: Population  # genomes with their labels
    children: Array  # likewise, while they are evaluated
    couples: Array  # how many the last generation took
    selections: Array  # parents selected so far


def _couple_of_each_pair(times: Array) -> Array:
    """The first couple has the first `times[0]` pairs of children, the second the next, and so on.

    So pair i is that of the first couple at which the running total of `times` exceeds i. With
    times 2, 1, 3, 1 the four pairs are those of the couples 0, 0, 1 and 2, and the last is unused.
    """
    pairs = len(times)
    return search_sorted(capped_total(times, pairs), lax.iota(np.int32, pairs) + 1)


class MCPC(Algorithm[State], Absorbs, HasCentre):
    """A binary GA in which a label in each genome says how often its couple is crossed.

    If a couple's labels match and are not 0, that is their number of crossovers; otherwise it is
    uniform from 1 to the largest label. Each crossover gives two children, until the population
    is full. Labels sit at the end of the string, and cross and mutate with it. The history holds
    `crossovers_per_couple` in the last generation, the mean `label`, and the `selections` made.

    Args:
        population: Individuals.
        label_bits: The label's width.
        variant: "E1" leaves the parents' labels alone. "E2" first writes the number of
            crossovers into copies of both.
        crossovers_per_couple: A fixed number for each couple, with no labels; 1 is the ordinary GA.
        bits: For each variable of a `Box`. Pass a `BitCoded` space for a Gray code.
        selection, crossover, mutation, crossover_rate, mutation_rate, elites: As in `GA`.

    >>> MCPC(label_bits=3, variant="E2").population
    1000
    """

    population: int = size(1000, 2)
    label_bits: int = size(2, 1, 30)
    variant: str = choice(*VARIANTS)
    crossovers_per_couple: int | None = count(None, 1)
    bits: int = size(20, 1, 32)
    selection: Selection = operator(ops.roulette)
    crossover: Crossover = operator(ops.one_point)
    mutation: Mutation = operator(ops.bit_flip)
    crossover_rate: float = rate(0.65)
    mutation_rate: float = rate(0.05)
    elites: int = size(1, 0)

    def _check(self) -> None:
        check_elites(self.elites, self.population)

    def search_space(self, space: Space) -> Space:
        if not isinstance(space, Box | Bits):
            raise space._unsuited(self.name, "a Box or Bits")
        return BitCoded(space, bits=self.bits) if isinstance(space, Box) else space

    def _labelled(self, genes: Bits) -> Bits:
        return Bits(genes.size + (self.label_bits if self.crossovers_per_couple is None else 0))

    def _label(self, genes: Bits) -> Label | None:
        return Label(genes.size, self.label_bits) if self.crossovers_per_couple is None else None

    def _padded(self, genes: Bits, x: Array) -> Array:
        return jnp.pad(x, ((0, 0), (0, self._labelled(genes).words - genes.words)))

    def init(self, key: Array, genes: Bits, batch: Batch) -> State:
        x = self._padded(genes, batch.x)
        if label := self._label(genes):
            x = label.written(x, random.bits(key, (len(x),)))
        return State(Population(x, batch.cost), x, jnp.int32(0), jnp.int32(0))

    def _crossovers(self, key: Array, label: Label | None, x: Array, chosen: Array) -> Array:
        if label is None:
            return jnp.full(chosen.shape[1], jnp.asarray(self.crossovers_per_couple), np.int32)
        return compute_once(label.crossovers(key, *take(compute_once(label.of(x)), chosen)))

    def ask(self, key: Array, genes: Bits, state: State) -> tuple[Array, Array, State]:
        select_key, count_key, cross_key, mutate_key = random.split(key, 4)
        (x, cost), label, labelled = state.members, self._label(genes), self._labelled(genes)
        pairs = (self.population + 1) // 2

        # Select couples, and read from their labels how often each is crossed.
        chosen = couples(self.selection, select_key, cost, pairs)
        times = self._crossovers(count_key, label, x, chosen)

        # Each crossover gives a pair of children, until the population is full.
        owner = _couple_of_each_pair(times)
        a, b = (take_in_passing(x, take(side, owner)) for side in chosen)
        if label and self.variant == "E2":
            a, b = (label.written(parent, take(times, owner)) for parent in (a, b))

        # Cross and mutate, labels included.
        a, b = compute_once((a, b))
        children = compute_once(
            brood(self.crossover, cross_key, a, b, labelled, self.crossover_rate)
        )
        children = children[: self.population]
        children = compute_once(
            mutate(self.mutation, mutate_key, children, labelled, self.mutation_rate)
        )
        used = owner[-1] + 1
        state = State(state.members, children, used, state.selections + 2 * used)
        return children[:, : genes.words], everyone(children), state

    def tell(self, key: Array, genes: Bits, state: State, batch: Batch) -> State:
        members = ops.elitism(*state.members, state.children, batch.cost, elites=self.elites)
        return state._replace(members=Population(*members))

    def centre(self, genes: Bits, state: State) -> Array:
        """The best member, without its label."""
        return genes.repair(take(state.members.x, index_of_min(state.members.cost))[: genes.words])

    def absorb(self, genes: Bits, state: State, batch: Batch) -> State:
        """They come with the label 0, which leaves the number of crossovers to chance."""
        return state._replace(
            members=admitted(state.members, self._padded(genes, batch.x), batch.cost)
        )

    def diagnostics(self, genes: Bits, state: State) -> dict[str, Array]:
        dtype, pairs = genes.dtype, (self.population + 1) // 2
        each = jnp.where(state.couples > 0, pairs / jnp.maximum(state.couples, 1).astype(dtype), 0)
        found = {"crossovers_per_couple": each, "selections": state.selections}
        if label := self._label(genes):
            found["label"] = jnp.mean(label.of(state.members.x).astype(dtype))
        return found
