"""The search along a step, by values alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo.algorithms.newton.arrays import finite

_MOST_TRIES = 12


class Line(NamedTuple):
    step: Array
    slope: Array  # of the merit, along the whole step
    share: Array  # of the step, to try next
    too_far: Array  # the least share that went beyond the minimum
    best_share: Array  # 0 until a trial has gained
    best_gain: Array
    tries: Array

    @classmethod
    def along(cls, step: Array, slope: Array) -> "Line":
        zero = jnp.zeros_like(slope)
        return cls(step, finite(slope), zero + 1, zero + jnp.inf, zero, zero, jnp.int32(0))

    def told(self, gain: Array, foreseen: Array, tolerance: Array) -> tuple["Line", Array]:
        """After a trial that gained that much of what the slope had `foreseen`; and if it is over.

        At the minimum of a parabola the gain is half of that. A trial within `tolerance` of half
        is accepted (the Goldstein conditions), and otherwise that minimum is next.
        """
        is_best, has_gained = gain > self.best_gain, self.best_gain > 0
        ratio = jnp.where((foreseen > 0) & (gain > -jnp.inf), gain / foreseen, -10)
        factor = jnp.clip(0.5 / jnp.maximum(1 - ratio, 0.05), 0.03, 10)  # to the parabola's minimum
        too_far = jnp.where(factor < 1, self.share, self.too_far)
        share = self.share * jnp.minimum(factor, jnp.sqrt(too_far / self.share))
        is_over = jnp.where(is_best, jnp.abs(ratio - 0.5) <= tolerance, has_gained)
        later = self._replace(
            share=finite(share),
            too_far=too_far,
            best_share=jnp.where(is_best, self.share, self.best_share),
            best_gain=jnp.where(is_best, gain, self.best_gain),
            tries=self.tries + 1,
        )
        return later, is_over | (later.tries >= _MOST_TRIES)
