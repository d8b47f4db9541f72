"""The samples of the generation under way, in a form for each layout.

A restart may grow the population, but an ask has a fixed size. So a generation is a traced
number of blocks, each one ask, and nothing can be weighted until the last block has its costs.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo.algorithms.cma.equations import Gaussian, Rates, Sums
from jaxevo.fast import choose, compute_once, put_row, take, update_if
from jaxevo.fast.control import repeat
from jaxevo.fast.indexing import with_row
from jaxevo.fast.layouts import IN_TURN, settled_layout
from jaxevo.fast.ranking import ranks_among, ranks_from

T = TypeVar("T")

#: Gets whether a generation is complete, its sums, its best and median cost, and what to update.
Update = Callable[[Array, Sums, Array, Array, T], T]


class Stored(NamedTuple):
    """In turn: every sample is kept, and a loop over the blocks adds them up."""

    z: Array  # (most blocks, block, n)
    y: Array
    cost: Array
    filled: Array  # blocks that have their costs

    @property
    def block(self) -> int:
        return self.cost.shape[1]

    @property
    def is_empty(self) -> Array:
        return self.filled == 0

    def emptied(self) -> "Stored":
        return self._replace(filled=jnp.int32(0))  # the rest is overwritten before it is read

    @property
    def is_asking(self) -> Array:
        return jnp.array(True)

    def drawn_from(self, key: Array, g: Gaussian) -> tuple[Array, "Stored"]:
        """The next block's steps y, and the samples with them."""
        z = g.noise(key, self.block)
        y = g.steps(z)
        zs, ys = put_row((self.z, self.y), self.filled, (z, y))
        return y, self._replace(z=zs, y=ys)

    def told(
        self, cost: Array, g: Gaussian, rates: Rates, update: Update[T], tree: T
    ) -> tuple["Stored", T]:
        """With a block's costs; and `tree`, updated if that completes the generation."""
        costs, full = put_row(self.cost, self.filled, cost), self.filled + 1 == rates.blocks

        def complete(tree: T) -> T:
            size, within = rates.blocks * self.block, lax.iota(np.int32, self.block)

            def add(block: Array, so_far: tuple[Sums, Array]) -> tuple[Sums, Array]:
                rank = ranks_among(costs.ravel(), size, block * self.block + within)
                own, z, y = take((costs, self.z, self.y), block)
                sums = so_far[0].plus(*compute_once((take(rates.weights, rank), z, y)))
                sought = rank[None] == jnp.stack([0, size // 2])[:, None]
                return sums, jnp.max(jnp.where(sought, own[None], so_far[1][:, None]), axis=1)

            nothing = Sums.zero(g), jnp.full(2, -jnp.inf, cost.dtype)
            sums, (best, middle) = repeat(rates.blocks, add, nothing, most=len(costs))
            sums = sums._replace(weight=jnp.sum(rates.weights))  # once, not block by block
            return update(jnp.array(True), sums, best, middle, tree)

        filled = jnp.where(full, 0, self.filled + 1)
        return Stored(self.z, self.y, costs, filled), update_if(full, complete, tree)


def _flat(sums: Sums) -> Sums:
    return jax.tree.map(jnp.ravel, sums)


class Redrawn(NamedTuple):
    """Side by side: only the generation's key is kept, and its samples are drawn again.

    Room for the largest population in every run would be most of the device's traffic, and a
    loop over a run's own number of blocks would make the host wait. Instead each step draws a
    pair: the block that it asks for, and the one before. The last pair is added up at once, and
    earlier ones in steps that ask for nothing, fewer than one for every two that did. Drawing
    four blocks would shorten that tail, but add as much to each step, of small populations too.
    """

    key: tuple[Array, Array]  # its two words
    costs: Array  # (most blocks, block)
    turn: Array  # the pair's later block; its complement, ~block, once all costs are in
    sums: Sums  # of the pairs added so far; flat, or XLA would store the matrix transposed
    middle: Array  # the median cost, once its pair was added

    @property
    def block(self) -> int:
        return self.costs.shape[1]

    @property
    def is_empty(self) -> Array:
        return self.turn == 0

    def emptied(self) -> "Redrawn":
        return self._replace(turn=jnp.int32(0))

    @property
    def is_asking(self) -> Array:
        return self.turn >= 0

    def _pair(self, g: Gaussian) -> tuple[Array, Array, Array]:
        """The number of this step's first sample, which may be negative; and its z and y.

        Ask and tell both work it out, and in one program XLA keeps one copy.
        """
        blocks = min(2, len(self.costs))
        first = (jnp.maximum(self.turn, ~self.turn) + 1 - blocks) * self.block
        z = g.noise(jnp.stack(self.key), blocks * self.block, first)
        return first, z, g.steps(z)

    def drawn_from(self, key: Array, g: Gaussian) -> tuple[Array, "Redrawn"]:
        """The next block's steps y, and the samples with them."""
        first, second = random.key_words(key)
        later = self._replace(key=choose(self.is_empty, (first, second), self.key))
        return later._pair(g)[2][-self.block :], later

    def told(
        self, cost: Array, g: Gaussian, rates: Rates, update: Update[T], tree: T
    ) -> tuple["Redrawn", T]:
        """With a block's costs; and `tree`, updated if that completes the generation."""
        first, z, y = self._pair(g)
        costs = with_row(jnp.where(self.is_empty, jnp.inf, self.costs), self.turn, cost)
        start = jnp.maximum(first, 0)
        rank = ranks_from(costs.ravel(), start, len(z))  # the spare rows come last
        own = take(costs.ravel(), start + lax.iota(np.int32, len(z)))
        weights = take(rates.weights, rank)
        # Block 0 has none before it.
        alone = jnp.pad(weights[: self.block], (len(z) - self.block, 0))
        weights = jnp.where(first < 0, alone, weights)

        zero = Sums.zero(g)
        so_far = jax.tree.map(lambda flat, like: flat.reshape(like.shape), self.sums, zero)
        sums = choose(self.is_asking, zero, so_far).plus(weights, z, y)
        middle = jnp.where(self.is_asking, -jnp.inf, self.middle)
        middle = jnp.max(jnp.where(rank == rates.blocks * self.block // 2, own, middle))

        asks_on = self.is_asking & (self.turn + 1 < rates.blocks)
        full = ~asks_on & (first <= 0)
        earlier = jnp.where(self.is_asking, ~self.turn, self.turn) + 2
        turn = jnp.where(asks_on, self.turn + 1, jnp.where(full, 0, earlier))
        tree = update(full, sums, jnp.min(costs), middle, tree)
        return Redrawn(self.key, costs, turn, _flat(sums), middle), tree


Samples = Stored | Redrawn


def no_samples(g: Gaussian, most: int, block: int) -> Samples:
    """Room for `most` blocks, in the current layout's form."""
    dtype, zero = g.mean.dtype, jnp.int32(0)
    if settled_layout() == IN_TURN:
        blank = jnp.zeros((most, block, len(g.mean)), dtype)
        return Stored(blank, blank, jnp.zeros((most, block), dtype), zero)
    if most * block * len(g.mean) >= 2**31:
        raise ValueError(
            f"A generation of {most * block:,} points in {len(g.mean):,} variables is past the "
            "limit of 2e9 numbers; lower population or max_growth."
        )
    costs = jnp.zeros((most, block), dtype)
    return Redrawn(
        (jnp.uint32(0), jnp.uint32(0)), costs, zero, _flat(Sums.zero(g)), jnp.zeros((), dtype)
    )
