"""A Jacobian from values, where neither the model's length scales nor its noise are known.

Each parameter is moved to either side by a long step and by a short one. The slopes on the two
sides differ through curvature if the step is too long, and through noise if it is too short. So
the step at which they agree better is used.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.engine.gradients.problem import Bounds

_LONG = 1e-3  # of a parameter
_SHORT = {np.dtype(np.float32): 3e-5, np.dtype(np.float64): 1e-6}
_ONE_SIDE, _ROUGH = 0.05, 0.25  # the disagreement that a lone side counts as, and that is too much


def count(parameters: int) -> int:
    return 4 * parameters + 1


class Jacobian(NamedTuple):
    matrix: Array
    is_rough: Array  # the columns that neither step could settle
    accuracy: Array  # of the others, as a share of their lengths


class Differences(NamedTuple):
    x: Array
    ends: Array  # by step, side and parameter

    @classmethod
    def around(cls, x: Array, bounds: Bounds) -> "Differences":
        eps, (lower, upper, scale, whole) = np.finfo(x.dtype).eps, bounds
        size = jnp.clip(jnp.abs(x), eps**0.25 * scale, scale)
        steps = jnp.maximum(jnp.stack([_LONG * size, _SHORT[x.dtype] * size]), 4 * eps * jnp.abs(x))
        moves = jnp.stack([-steps, steps], axis=1) * ~whole
        # Beside a bound, both go to the other side, which is as accurate.
        moves = jnp.where((x + moves < lower) | (x + moves > upper), -2 * moves, moves)
        return cls(x, jnp.clip(x + moves, lower, upper))

    @property
    def points(self) -> Array:
        """`x` comes first."""
        moved = jnp.where(jnp.eye(len(self.x), dtype=bool), self.ends[..., None], self.x)
        return jnp.concatenate([self.x[None], moved.reshape(-1, len(self.x))])

    def jacobian(self, rows: Array) -> Jacobian:
        """From the values at `points`."""
        moves = (self.ends - self.x)[..., None]
        slopes = (rows[1:].reshape(*self.ends.shape, rows.shape[1]) - rows[0]) / moves
        is_there = jnp.all(jnp.isfinite(slopes), axis=-1, keepdims=True)
        (below, above), (down, up) = slopes.swapaxes(0, 1), moves.swapaxes(0, 1)
        has_both, lone = jnp.all(is_there, axis=1), jnp.where(is_there[:, 0], below, above)
        slope = jnp.where(has_both, (up * below - down * above) / (up - down), lone)

        gap, size = (jnp.sum(jnp.abs(each), axis=-1) for each in (above - below, slope))
        apart = jnp.where(has_both[..., 0], gap / (2 * size), _ONE_SIDE)
        apart = jnp.where((size > 0) & jnp.isfinite(apart), apart, jnp.inf)
        has_no_effect = jnp.all(self.ends == self.x, axis=(0, 1)) | jnp.all(size == 0, axis=0)
        best = jnp.where((apart[0] < apart[1])[:, None], slope[0], slope[1])
        is_rough = (jnp.min(apart, axis=0) > _ROUGH) & ~has_no_effect
        # Where the long step is the better one, there is noise, which the short one magnifies.
        noise = jnp.minimum(apart[0], apart[1] * _SHORT[self.x.dtype] / _LONG)
        is_noisy = (apart[0] < apart[1]) & has_both[0, :, 0] & ~is_rough
        least = 10 * np.finfo(self.x.dtype).eps ** 0.6
        accuracy = jnp.maximum(2 * jnp.max(jnp.where(is_noisy, noise, 0)), least)
        return Jacobian(jnp.where(has_no_effect, 0, best.T), is_rough, accuracy)
