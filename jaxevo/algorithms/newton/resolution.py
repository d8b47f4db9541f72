"""How coarse a function is: a simulator may print few digits, round its inputs, or jitter.

Differences that are sized for the dtype then show nothing, or only noise. So eight points are
evaluated along a line, from next to a point to a hundredth of the range away, each a constant
factor farther. A change of the values that does not grow with the distance is noise, and so is the
first one after none. The farthest point shows how long a move that noise hides.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms.newton.arrays import finite
from jaxevo.fast import choose, take
from jaxevo.fast.indexing import with_rows_from
from jaxevo.spaces import Reals

_POINTS = 8
_NEAR = 4  # of them; farther out, a smooth function may turn back
_FARTHEST = 0.01  # of the range
_FAILED = -1  # in place of a change, where a point has no value
_CLEARLY = 100  # times what rounding to the dtype explains


def _distances(dtype: np.dtype) -> np.ndarray:
    nearest = max(2 * float(np.finfo(dtype).eps), 1e-13)
    return np.geomspace(nearest, _FARTHEST, _POINTS).astype(dtype)


class Resolution(NamedTuple):
    """Zeros stand for a function that is as fine as its dtype, and for one not yet measured."""

    share: Array  # of the range, below which a move is lost in the noise
    noise: Array  # of the first value
    changes: Array  # of all values, at each point of the measurement
    done: Array

    @classmethod
    def unknown(cls, values: Array) -> "Resolution":
        zero = jnp.zeros((), values.dtype)
        return cls(zero, zero, jnp.zeros((_POINTS, len(values)), values.dtype), jnp.int32(0))

    @property
    def is_measured(self) -> Array:
        return self.done >= _POINTS

    def points(self, genes: Reals, x: Array, block: int) -> tuple[Array, Array]:
        """The next `block` of them, and a mask of those that there are."""
        numbers = self.done + lax.iota(np.int32, block)
        shares = take(jnp.asarray(_distances(x.dtype)), jnp.minimum(numbers, _POINTS - 1))
        # Unequal parts, so that the moves do not cancel in a difference of two variables.
        parts = np.linspace(1, 0.5, len(x), dtype=x.dtype) * genes.width
        line = jnp.where(genes.upper - x >= x - genes.lower, parts, -parts)
        return x[None] + shares[:, None] * line[None], numbers < _POINTS

    def told(self, rows: Array, values: Array) -> "Resolution":
        """After a block's `rows` of values, where the point itself has those `values`."""
        changes = jnp.abs(rows - values[None])
        changes = jnp.where(jnp.isfinite(changes), changes, _FAILED)
        changes = with_rows_from(self.changes, self.done, changes)
        later = self._replace(changes=changes, done=self.done + len(rows))
        return choose(later.is_measured, later._judged(values), later)

    def _judged(self, values: Array) -> "Resolution":
        changes, distances = self.changes, _distances(values.dtype)
        nearest, second, *_ = distances
        before, after = jnp.pad(changes, ((1, 0), (0, 0)))[:-1], jnp.roll(changes, -1, axis=0)
        is_level = (after != _FAILED) & (after < np.sqrt(second / nearest) * changes)
        is_level &= (np.arange(_POINTS) < _NEAR)[:, None]
        noise = jnp.max(jnp.where((before == 0) | is_level, changes, 0), axis=0)
        # The farthest point may be one at which the function fails.
        far = jnp.max(jnp.where(changes == _FAILED, 0, distances[:, None]), axis=0)
        far_change = jnp.max(jnp.where(distances[:, None] == far[None], changes, 0), axis=0)
        shares = far * jnp.minimum(finite(noise / far_change), 1)
        is_coarse = noise > _CLEARLY * np.finfo(values.dtype).eps * jnp.abs(values)
        is_coarse &= shares > _CLEARLY * nearest
        # A few of many values may well be exact, and begin to change only at some distance.
        is_coarse &= 2 * jnp.sum(is_coarse) >= jnp.sum(far_change > 0)
        logs = jnp.where(is_coarse, jnp.log(shares), 0)
        share = finite(jnp.exp(jnp.sum(logs) / jnp.sum(is_coarse).astype(values.dtype)))
        return self._replace(share=share, noise=jnp.where(is_coarse[0], noise[0], 0))
