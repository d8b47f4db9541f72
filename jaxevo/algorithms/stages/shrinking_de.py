"""Differential evolution of some variables, with a population that shrinks as its time runs out.

The trials are `SHADE`'s, and the shrinking is that of Tanabe and Fukunaga (2014),
https://doi.org/10.1109/CEC.2014.6900380. F and CR are drawn around fixed values: in so few
variables, a success history scored no better, and nor did an archive.

The population is a number of blocks, and an ask holds the trials of one. So a step costs the same
whatever the population, and nothing is ever sorted.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo.algorithms import shade, starts
from jaxevo.fast import choose, compute_once, put_row, take
from jaxevo.ops._common import Population
from jaxevo.spaces import Reals

_LEAST, _MOST = 6, 64  # members; more did not pay even at 10,000 evaluations a variable
_GENERATIONS = 60  # that the evaluations must afford the first population
_SHRINKING_FIFTHS = 4  # of the run; the last is for the smallest population to converge
_F, _CR = 0.5, 0.9  # most genes are crossed, since the variables of a group interact
_ENTRANTS = 6  # of the tournament for "one of the best"
_SETTLED = 0.1  # the spread of the costs, as a share of their distance from the incumbent
_FLAT = 64  # eps; costs that are closer than this have converged


def _least_blocks(slots: int) -> int:
    return math.ceil(_LEAST / slots)


def _one_of_the_best(words: Array, cost: Array, count: Array) -> Array:
    """For each column of `words`, the winner of a tournament among the first `count` members."""
    entrants = compute_once(random.to_below(words, count))
    costs = compute_once(take(cost, entrants))
    return jnp.max(jnp.where(costs == jnp.min(costs, axis=0)[None], entrants, 0), axis=0)


class ShrinkingDE(NamedTuple):
    members: Population  # (most blocks, slots, ...)
    base: Array  # the point that holds the other variables
    free: Array  # the variables that it searches
    first_blocks: Array
    blocks: Array  # that are still alive
    block: Array  # whose turn it is
    step: Array
    steps: Array
    is_over: Array

    @classmethod
    def room(cls, x: Array, slots: int) -> "ShrinkingDE":
        """For runs that are `started` later."""
        shape = max(_MOST // slots, _least_blocks(slots)), slots
        members = Population(jnp.zeros((*shape, len(x)), x.dtype), jnp.zeros(shape, x.dtype))
        zero = jnp.int32(0)
        counts = zero, zero, zero, zero, zero
        return cls(members, x, jnp.zeros(len(x), bool), *counts, jnp.array(True))

    def started(self, x: Array, free: Array, evals: Array) -> "ShrinkingDE":
        """A run of at most `evals`, from members that are `x` but for their `free` variables."""
        (most, slots), zero = self.members.cost.shape, jnp.int32(0)
        steps = evals // slots
        blocks = jnp.clip((steps + _GENERATIONS // 2) // _GENERATIONS, _least_blocks(slots), most)
        free = jnp.broadcast_to(free, x.shape)
        return ShrinkingDE(
            self.members, x, free, blocks, blocks, zero, zero, steps, jnp.array(False)
        )

    @property
    def _is_filling(self) -> Array:
        """Whether the block has no members yet. Its room still holds those of an earlier run."""
        return self.step < self.first_blocks

    def ask(self, key: Array, genes: Reals) -> Array:
        most, slots = self.members.cost.shape
        everyone = self.members.x.reshape(most * slots, genes.size)
        count = jnp.maximum(self.blocks * slots, _LEAST)
        draw_key, gene_key = random.split(key)
        words = random.bits(draw_key, (4 + _ENTRANTS, slots))
        around = jnp.full(slots, _F, np.float32), jnp.full(slots, _CR, np.float32)
        f, cr = shade.controls_around(words[:2], *around, genes.dtype)
        p = _one_of_the_best(words[4:], self.members.cost.ravel(), count)
        own = self.block * slots + lax.iota(np.int32, slots)
        donors = compute_once((p, *shade.two_others(words[2:4], own, count, count)))
        x = take(self.members.x, self.block)
        mutant = shade.mutated(genes, x, f, *(take(everyone, each) for each in donors))

        # One draw serves as the first members, and later as the coins of the crossover.
        u = random.uniform(gene_key, x.shape, genes.dtype)
        crossed = (u < cr[:, None]) | (jnp.sum(self.free, dtype=np.int32) == 1)
        anywhere = genes.init_lower[None] + u * starts.span(genes)[None]
        trial = jnp.where(self._is_filling, anywhere, jnp.where(crossed, mutant, x))
        return jnp.where(self.free[None], trial, self.base[None])

    def tell(self, trials: Population, incumbent: Array) -> "ShrinkingDE":
        """A run that is settling far above the `incumbent` cost ends early."""
        parents, last = take(self.members, self.block), jnp.maximum(self.blocks - 1, 0)
        kept = choose(self._is_filling | (trials.cost <= parents.cost), trials, parents)

        # To shrink, the last block's members each challenge one of this block, and the losers go.
        shrinks = ~self._is_filling & (self.blocks > self._due_blocks()) & (self.block < last)
        challengers = take(self.members, last)
        kept = compute_once(choose(shrinks & (challengers.cost < kept.cost), challengers, kept))
        blocks, step = self.blocks - shrinks.astype(np.int32), self.step + 1

        members = put_row(self.members, self.block, kept)
        has_settled = (step >= self.first_blocks) & _has_settled(members.cost, blocks, incumbent)
        return self._replace(
            members=members,
            blocks=blocks,
            block=jnp.where(self.block + 1 < blocks, self.block + 1, 0),
            step=step,
            is_over=has_settled | (step >= self.steps),
        )

    def _due_blocks(self) -> Array:
        """They fall in a straight line."""
        length = jnp.maximum(self.steps * _SHRINKING_FIFTHS // 5, 1)
        due = self.first_blocks - self.first_blocks * self.step // length
        return jnp.maximum(due, _least_blocks(self.members.cost.shape[1]))


def _has_settled(cost: Array, blocks: Array, incumbent: Array) -> Array:
    """Whether the first `blocks` have converged, or are too alike to overtake the `incumbent`."""
    alive = (lax.broadcasted_iota(np.int32, cost.shape, 0) < blocks).ravel()
    least = jnp.min(jnp.where(alive, cost.ravel(), jnp.inf))
    spread = jnp.max(jnp.where(alive, cost.ravel(), -jnp.inf)) - least
    rounding = _FLAT * float(np.finfo(cost.dtype).eps) * jnp.abs(least)
    return spread <= jnp.maximum(rounding, _SETTLED * (least - incumbent))
