"""Which variables interact: differential grouping.

Omidvar, Li, Mei and Yao (2014), https://doi.org/10.1109/TEVC.2013.2281543. Two variables interact
if moving both changes the cost by other than the sum of what each does alone. A chain of
interactions makes a group, and the cost is a sum with a term for each group.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.cost import infeasible_floor
from jaxevo.algorithms import starts
from jaxevo.fast import choose, compute_once, put_row, take
from jaxevo.ops._common import Population
from jaxevo.spaces import Reals

_ROUNDING = 64  # eps of the largest cost; what four values, each a long sum, can be off by


def slots_per_variable(variables: int, slots: int) -> int:
    """About how many the asks of a `Grouping` hold, spare ones included, if it tries every pair."""
    return variables // 2 + slots


def _interact(neither: Array, one: Array, other: Array, both: Array) -> Array:
    """In doubt they do: a failed or infeasible point says nothing of the objective's terms."""
    largest = jnp.maximum(
        jnp.maximum(jnp.abs(neither), jnp.abs(one)), jnp.maximum(jnp.abs(other), jnp.abs(both))
    )
    is_a_sum = jnp.abs((both - one) - (other - neither)) <= (
        _ROUNDING * float(np.finfo(both.dtype).eps) * largest
    )
    return ~(is_a_sum & (largest < infeasible_floor(both.dtype)))


class Grouping(NamedTuple):
    """Moves each variable alone, and then each pair, a block of variables in an ask."""

    base: Population
    alone: Array  # (blocks, slots): the cost with each variable moved
    pivot: Array  # the variable that moves along with each later one; at first -1, for none
    block: Array
    labels: Array  # for each variable, the first of its group
    sizes: Array  # and the size of that group

    @classmethod
    def start(cls, base: Population, slots: int) -> "Grouping":
        own = lax.iota(np.int32, len(base.x))
        alone = jnp.zeros((math.ceil(len(own) / slots), slots), base.cost.dtype)
        return cls(base, alone, jnp.int32(-1), jnp.int32(0), own, jnp.ones_like(own))

    def _partners(self) -> tuple[Array, Array]:
        """The variable of each slot, and whether its pair is new."""
        slots, last = self.alone.shape[1], len(self.labels) - 1
        partners = self.block * slots + lax.iota(np.int32, slots)
        return jnp.minimum(partners, last), (partners > self.pivot) & (partners <= last)

    def ask(self, genes: Reals) -> tuple[Array, Array]:
        """Points and their mask. A move is half the range, which changes an integer too."""
        x, half, own = self.base.x, starts.span(genes) / 2, lax.iota(np.int32, genes.size)
        moved = jnp.where(x > genes.init_lower + half, x - half, x + half)
        partners, mask = self._partners()
        moves = (own[None] == partners[:, None]) | (own == self.pivot)[None]
        return jnp.where(moves, moved[None], x[None]), mask

    def tell(self, cost: Array) -> "Grouping":
        (partners, mask), (blocks, slots) = self._partners(), self.alone.shape
        pivot, has_pivot = jnp.maximum(self.pivot, 0), self.pivot >= 0
        one, other = take(self.alone.ravel(), pivot), take(self.alone, self.block)
        linked = has_pivot & mask & _interact(self.base.cost, one, other, cost)

        # The groups of the linked variables join the pivot's.
        theirs = compute_once(jnp.where(linked, take(self.labels, partners), -1))
        joined = jnp.any(self.labels[None] == theirs[:, None], axis=0)
        joined = compute_once(joined | (self.labels == take(self.labels, pivot)))
        group = jnp.min(jnp.where(joined, self.labels, pivot)), jnp.sum(joined, dtype=np.int32)
        labels, sizes = (
            jnp.where(joined, *each) for each in zip(group, (self.labels, self.sizes), strict=True)
        )

        following = self.pivot + 1, jnp.minimum((self.pivot + 2) // slots, blocks - 1)
        place = choose(self.block + 1 < blocks, (self.pivot, self.block + 1), following)
        alone = put_row(self.alone, self.block, jnp.where(has_pivot, other, cost))
        return Grouping(self.base, alone, *place, labels, sizes)

    @property
    def is_over(self) -> Array:
        return (self.pivot + 1 >= len(self.sizes)) | (self.sizes[0] == len(self.sizes))

    @property
    def effective(self) -> Array:
        """How many variables changed the cost: not those that are fixed, or unused."""
        return jnp.sum(self.alone.ravel()[: len(self.sizes)] != self.base.cost, dtype=np.int32)
