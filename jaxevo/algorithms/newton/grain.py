"""How coarse a function is: a simulator may print few digits, round its inputs, or jitter.

Differences that are sized for the dtype then show nothing, or only noise. So eight points are
evaluated along a line, from next to a point to a hundredth of the range away, each a constant
factor farther. The first to change the values shows their noise, and the last how far that is.
Moré and Wild (2011) measure noise from equal steps, whose size has to be found first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms.newton.point import finite
from jaxevo.fast import choose, index_of_min, take
from jaxevo.spaces import Reals

_POINTS = 8
_FARTHEST = 0.01  # of the range
_CLEARLY = 100  # times what rounding to the dtype explains


def _nearest(dtype: np.dtype) -> float:
    return max(2 * float(np.finfo(dtype).eps), 1e-13)


class Grain(NamedTuple):
    """Zeros stand for a function that is as fine as its dtype, and for one not yet measured."""

    share: Array  # of the range, below which a move is lost in the noise
    noise: Array  # of each value, once it is measured; until then, the first change seen
    done: Array  # points of the measurement

    @classmethod
    def unknown(cls, values: Array) -> "Grain":
        return cls(jnp.zeros((), values.dtype), jnp.zeros_like(values), jnp.int32(0))

    @property
    def is_measured(self) -> Array:
        return self.done >= _POINTS

    def again(self) -> "Grain":
        return self._replace(noise=jnp.zeros_like(self.noise), done=jnp.int32(0))

    def points(self, genes: Reals, x: Array, block: int) -> tuple[Array, Array]:
        """The next `block` of them, and a mask of those that there are."""
        numbers, nearest = self.done + lax.iota(np.int32, block), _nearest(x.dtype)
        exponents = jnp.minimum(numbers, _POINTS - 1).astype(x.dtype) / (_POINTS - 1)
        shares = nearest * jnp.exp(exponents * float(np.log(_FARTHEST / nearest)))
        # Unequal parts, so that the moves do not cancel in a difference of two variables.
        parts = np.linspace(1, 0.5, len(x), dtype=x.dtype) * genes.width
        line = jnp.where(genes.upper - x >= x - genes.lower, parts, -parts)
        return x[None] + shares[:, None] * line[None], numbers < _POINTS

    def told(self, rows: Array, values: Array) -> "Grain":
        """After a block's `rows` of values, where the point itself has those `values`."""
        numbers, nearest = self.done + lax.iota(np.int32, len(rows)), _nearest(rows.dtype)
        changes = jnp.where((numbers < _POINTS)[:, None], finite(jnp.abs(rows - values[None])), 0)
        noise = self.noise
        for change in changes[:_POINTS]:
            noise = jnp.where(noise > 0, noise, change)
        later = Grain(self.share, noise, self.done + len(rows))

        farthest = take(changes, index_of_min(jnp.abs(numbers - (_POINTS - 1))))
        shares = _FARTHEST * jnp.minimum(finite(noise / farthest), 1)
        is_coarse = noise > _CLEARLY * np.finfo(rows.dtype).eps * jnp.abs(values)
        is_coarse &= shares > _CLEARLY * nearest
        # A few of many values may well be exact, and begin to change only at some distance.
        is_coarse &= 2 * jnp.sum(is_coarse) >= jnp.sum(farthest > 0)
        logs = jnp.where(is_coarse, jnp.log(shares), 0)
        share = finite(jnp.exp(jnp.sum(logs) / jnp.sum(is_coarse).astype(rows.dtype)))
        found = Grain(share, jnp.where(is_coarse, noise, 0), later.done)
        return choose(later.is_measured, found, later)
