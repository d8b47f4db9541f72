"""A global search along one variable at a time, from the best point."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo.fast import choose, compute_once, take
from jaxevo.spaces import Reals

EVALS_PER_AXIS = 180
_HOP = 0.01  # a move of this share of the range counts as a change of basin


class Sweep(NamedTuple):
    """Each ask spreads its points over a window on one axis, which shrinks ask by ask."""

    axis: Array
    level: Array
    origin: Array  # the best point when this axis began
    patience: Array  # axes left to try unless one brings a change of basin
    hops: Array

    @classmethod
    def start(cls, genes: Reals, x: Array) -> "Sweep":
        zero = jnp.int32(0)
        return cls(zero, zero, x, jnp.int32(min(genes.size, 4)), zero)

    def ask(self, key: Array, genes: Reals, x: Array, count: int) -> Array:
        done = self.level.astype(genes.dtype) / _levels(count)
        # Slowly down to a fortieth of the range, where basins are found; then fast to its floor.
        shrink = jnp.exp(-jnp.maximum(4.4 * done, 19 * done - 11))
        lower, upper, width, centre = take((genes.lower, genes.upper, genes.width, x), self.axis)
        window = width * jnp.where(self.level == 0, 1, 0.6 * shrink)
        low, high = jnp.maximum(centre - window, lower), jnp.minimum(centre + window, upper)
        share = (lax.iota(genes.dtype, count) + random.uniform(key, (count,), genes.dtype)) / count
        on_axis = lax.iota(np.int32, genes.size) == self.axis
        return jnp.where(on_axis[None], compute_once(low + share * (high - low))[:, None], x[None])

    def tell(self, genes: Reals, x: Array, count: int, passes: int) -> "Sweep":
        """`x` is now the best point. Once it has hopped often, it takes `passes` to give up."""
        axis_done = self.level + 1 == _levels(count)
        hopped = jnp.any(jnp.abs(x - self.origin) > _HOP * genes.width)
        afresh = jnp.where(self.hops >= 3, passes * genes.size, genes.size)
        patience = jnp.where(hopped, afresh, self.patience - 1)
        hops = self.hops + hopped.astype(np.int32)
        following = Sweep((self.axis + 1) % genes.size, jnp.int32(0), x, patience, hops)
        return choose(axis_done, following, self._replace(level=self.level + 1))


def _levels(count: int) -> int:
    return max(math.ceil(EVALS_PER_AXIS / count), 4)
