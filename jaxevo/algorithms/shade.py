"""Success-history based adaptive differential evolution.

Tanabe and Fukunaga (2013), https://doi.org/10.1109/CEC.2013.6557555. A full archive takes a beaten
parent in a random place, where the paper appends it and then removes random members.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo._core.cost import moving_as_share
from jaxevo._core.stated_slopes import moving_as
from jaxevo.algorithms.abilities import Finishes
from jaxevo.algorithms.base import Algorithm, Batch, rate, size
from jaxevo.algorithms.breeding import everyone, has_collapsed
from jaxevo.fast import compute_once, order, put_row, take, update_if
from jaxevo.fast.indexing import put_rows, replace_rows, take_of_both, take_together
from jaxevo.fast.running import sums
from jaxevo.ops._common import Population, like
from jaxevo.ops.selection.mating import someone_else
from jaxevo.spaces import Reals


class Controls(NamedTuple):
    f: Array  # the scale of the differences
    cr: Array  # the crossover rate


class State(NamedTuple):
    members: Population
    archive: Array  # parents that were beaten
    archived: Array
    memory: Controls
    slot: Array  # the next of the memory to write
    used: Controls  # by each trial of this generation


def controls_around(words: Array, f: Array, cr: Array, dtype: np.dtype) -> Controls:
    """From two rows of `words`. Float32 has digits enough for them, at a fraction of the cost."""
    # The Cauchy distribution above 0, by its inverse: what drawing again until F > 0 gives.
    first = jnp.arctan(-10 * f)
    f = f + 0.1 * jnp.tan(first + random.to_unit(words[0], f.dtype) * (math.pi / 2 - first))
    cr = cr + 0.1 * random.to_normal(words[1], f.dtype)
    drawn = compute_once((jnp.clip(jnp.abs(f), 1e-6, 1), jnp.clip(cr, 0, 1)))
    return Controls(*(each.astype(dtype) for each in drawn))


def two_others(words: Array, own: Array, members: Any, pool: Array) -> tuple[Array, Array]:
    """For each index in `own`: another of the `members`, and a third of the whole `pool`."""
    a = someone_else(words[0], own, members)
    b = random.to_below(words[1], pool - 2)
    b += (b >= jnp.minimum(own, a)).astype(np.int32)
    b += (b >= jnp.maximum(own, a)).astype(np.int32)
    return a, b


def mutated(genes: Reals, x: Array, f: Array, p: Array, a: Array, b: Array) -> Array:
    """Current-to-pbest/1, and halfway back from a bound."""
    mutant = x + f[:, None] * (p - x + a - b)
    lower, upper = like(genes.lower, x), like(genes.upper, x)
    mutant = jnp.where(mutant < lower, lower / 2 + x / 2, mutant)
    return jnp.where(mutant > upper, upper / 2 + x / 2, mutant)


class SHADE(Algorithm[State], Finishes):
    """Differential evolution that draws F and CR around a memory of values that worked.

    Each member x has the trial x + F (p - x) + F (a - b), crossed with x at the rate CR, where p
    is one of the best members and b may come from an archive of beaten parents. A trial that is
    no worse replaces its parent. A gene beyond a bound goes halfway to it. The history holds the
    memory's means, `f` and `cr`.

    Args:
        population: Individuals, and the size of the archive.
        memory: How many generations' successful means are remembered.
        greed: p comes from a best share of the members, uniform between two of them and this.

    >>> SHADE(population=50)
    SHADE(population=50, memory=100, greed=0.2)
    """

    population: int = size(100, 3)
    memory: int = size(100, 1, 4000)
    greed: float = rate(0.2)

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        half, zero = jnp.full(self.memory, 0.5, genes.dtype), jnp.int32(0)
        unused = Controls(jnp.zeros_like(batch.cost), jnp.zeros_like(batch.cost))
        return State(
            Population(batch.x, batch.cost), batch.x, zero, Controls(half, half), zero, unused
        )

    def _controls(self, words: Array, memory: Controls) -> Controls:
        around = take_together(memory, random.to_below(words[0], self.memory))
        f, cr = compute_once([each.astype(np.float32) for each in around])
        return controls_around(words[1:], f, cr, memory.f.dtype)

    def _donors(self, words: Array, genes: Reals, state: State) -> tuple[Array, Array, Array]:
        """For each member: one of the best; another member; a third, or one from the archive."""
        count, own = self.population, lax.iota(np.int32, self.population)
        top = 2 + random.to_unit(words[0], genes.dtype) * jnp.maximum(self.greed * count - 2, 0)
        p = take(order(state.members.cost), random.to_below(words[1], jnp.round(top)))
        return p, *two_others(words[2:], own, count, count + state.archived)

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        x, (draw_key, cross_key) = state.members.x, random.split(key)
        words = random.bits(draw_key, (8, self.population))
        used = self._controls(words[:3], state.memory)
        (p, a, b), forced = compute_once(
            (self._donors(words[3:7], genes, state), random.to_below(words[7], genes.size))
        )

        donors = take(x, p), take(x, a), take_of_both(x, state.archive, b)
        mutant = mutated(genes, x, used.f, *donors)

        # Binomial crossover, with one gene forced
        crossed = random.coins(cross_key, x.shape, used.cr[:, None])
        crossed |= lax.broadcasted_iota(np.int32, x.shape, 1) == forced[:, None]
        return jnp.where(crossed, mutant, x), everyone(x), state._replace(used=used)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        members, better = state.members, compute_once(batch.cost < state.members.cost)
        # Beaten parents fill the archive, and then take random places in it.
        free = state.archived + lax.iota(np.int32, self.population)
        evicted = random.integers(key, (self.population,), self.population)
        places = jnp.where(free < self.population, free, evicted)

        # The memory learns the Lehmer mean of F and the mean of CR, weighted by the gains.
        # Eighths: the gain cannot overflow, nor its reciprocal be flushed to zero.
        gain = jnp.where(better & (members.cost < jnp.inf), members.cost / 8 - batch.cost / 8, 0)
        learnt = jnp.max(gain) > 0
        most = jnp.where(learnt, jnp.max(gain), 1)  # which cancels in the means
        shares = moving_as_share(members.cost, most) / 8 - moving_as_share(batch.cost, most) / 8
        weight = moving_as(gain / most, jnp.where(gain > 0, shares, 0))
        weight, (f, cr) = compute_once(weight), state.used
        squares, of_f, of_cr, total = sums(weight * f**2, weight * f, weight * cr, weight)
        means = Controls(squares / of_f, of_cr / total)
        remember = lambda memory: put_row(memory, state.slot, means)  # noqa: E731
        replaced = batch.mask & (batch.cost <= members.cost)
        return State(
            members=replace_rows(replaced, Population(batch.x, batch.cost), members),
            archive=put_rows(state.archive, places, members.x, better),
            archived=jnp.minimum(state.archived + jnp.sum(better, dtype=np.int32), self.population),
            memory=update_if(learnt, remember, state.memory),
            slot=(state.slot + learnt.astype(np.int32)) % self.memory,
            used=state.used,
        )

    def has_finished(self, genes: Reals, state: State) -> Array:
        return has_collapsed(genes, state.members)

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        return {"f": jnp.mean(state.memory.f), "cr": jnp.mean(state.memory.cr)}
