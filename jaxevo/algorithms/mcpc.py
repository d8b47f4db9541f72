"""Self-adaptive multiple crossovers per couple (MCPC)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import ops, random
from jaxevo.algorithms._breeding import brood, check_elites, couples, everyone, mutate
from jaxevo.algorithms.base import Algorithm, Batch, choice, count, operator, rate, size
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.indexing import take
from jaxevo.fast.ranking import search_sorted
from jaxevo.fast.running import capped_total
from jaxevo.ops._common import Population
from jaxevo.spaces import BitCoded, Bits, Box, Space
from jaxevo.spaces.bits import read_fields, write_field


class State(NamedTuple):
    members: Population  # genomes with their labels
    children: Array  # likewise, while they are evaluated
    couples: Array  # how many the last generation took
    selections: Array  # parents selected so far


class MCPC(Algorithm):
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
    variant: str = choice("E1", "E2")
    crossovers_per_couple: int | None = count(None, 1)
    bits: int = size(20, 1, 32)
    selection: Callable[..., Any] = operator(ops.roulette)
    crossover: Callable[..., Any] = operator(ops.one_point)
    mutation: Callable[..., Any] = operator(ops.bit_flip)
    crossover_rate: float = rate(0.65)
    mutation_rate: float = rate(0.05)
    elites: int = size(1, 0)

    def _check(self) -> None:
        check_elites(self.elites, self.population)

    def search_space(self, space: Space) -> Space:
        return BitCoded(space, bits=self.bits) if isinstance(space, Box) else space

    def _labelled(self, genes: Bits) -> Bits:
        return Bits(genes.size + (self.label_bits if self.crossovers_per_couple is None else 0))

    def _labels(self, genes: Bits, x: Array) -> Array:
        return read_fields(x, genes.size, self.label_bits)[..., 0].astype(np.int32)

    def init(self, key: Array, genes: Bits, batch: Batch) -> State:
        x = jnp.pad(batch.x, ((0, 0), (0, self._labelled(genes).words - genes.words)))
        if self.crossovers_per_couple is None:
            x = write_field(x, genes.size, self.label_bits, random.bits(key, (len(x),)))
        return State(Population(x, batch.cost), x, jnp.int32(0), jnp.int32(0))

    def ask(self, key: Array, genes: Bits, state: State) -> tuple[Array, Array, State]:
        select_key, count_key, cross_key, mutate_key = random.split(key, 4)
        pairs, labelled = (self.population + 1) // 2, self._labelled(genes)
        # As many couples as single crossover needs; those that find no room are dropped unused.
        chosen = couples(self.selection, select_key, state.members.cost, pairs)
        if self.crossovers_per_couple is None:
            a, b = take(compute_once(self._labels(genes, state.members.x)), chosen)
            drawn = 1 + random.integers(count_key, (pairs,), 2**self.label_bits - 1)
            times = compute_once(jnp.where((a == b) & (a > 0), a, drawn))
        else:
            times = jnp.full(pairs, self.crossovers_per_couple, np.int32)

        # Couple c fills the pairs of slots up to ends[c].
        ends = capped_total(times, pairs)
        owner = search_sorted(ends, lax.iota(np.int32, pairs) + 1)
        parents = [take(state.members.x, compute_once(take(side, owner))) for side in chosen]
        if self.crossovers_per_couple is None and self.variant == "E2":
            times = take(times, owner)
            parents = [write_field(x, genes.size, self.label_bits, times) for x in parents]
        parents = compute_once(parents)
        children = brood(self.crossover, cross_key, parents, labelled, self.crossover_rate)
        children = compute_once(children)[: self.population]
        children = compute_once(
            mutate(self.mutation, mutate_key, children, labelled, self.mutation_rate)
        )
        used = owner[-1] + 1
        state = State(state.members, children, used, state.selections + 2 * used)
        return children[:, : genes.words], everyone(children), state

    def tell(self, key: Array, genes: Bits, state: State, batch: Batch) -> State:
        members = ops.elitism(*state.members, state.children, batch.cost, elites=self.elites)
        return state._replace(members=Population(*members))

    def diagnostics(self, genes: Bits, state: State) -> dict[str, Array]:
        dtype, pairs = genes.dtype, (self.population + 1) // 2
        each = jnp.where(state.couples > 0, pairs / jnp.maximum(state.couples, 1).astype(dtype), 0)
        found = {"crossovers_per_couple": each, "selections": state.selections}
        if self.crossovers_per_couple is None:
            found["label"] = jnp.mean(self._labels(genes, state.members.x).astype(dtype))
        return found
