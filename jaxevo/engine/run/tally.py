"""The mean of repeated values at one point, and how far it can be trusted.

Sums of squares are kept as their roots, since the squares of 1e-24 or 1e24 are beyond float32.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.engine.run.values import Values

_Z = 2.0  # errors by which a normal mean of many values must be beyond a target
_UNSEEN = 4.0  # further values as bad as the worst, which a rare event may have held back


class Tally(NamedTuple):
    """These field names are paths in saved files."""

    size: Array  # of the finite values, as are the next five
    mean: Array
    within: Array  # the root of the sum of squares about each step's mean
    between: Array  # and of that of the steps' means about the whole
    steps: Array
    worst: Array
    infinity: Array  # the sum of the infinite ones
    violation: Array


def empty(shape: tuple[int, ...], dtype: np.dtype) -> Tally:
    return Tally(*[jnp.zeros(shape, dtype)] * len(Tally._fields))


def extremes(fun: Array, counted: Array) -> tuple[Array, Array]:
    """The least and the greatest of the `counted` values; zeros if there are none."""
    low = jnp.min(jnp.where(counted, fun, jnp.inf))
    high = jnp.max(jnp.where(counted, fun, -jnp.inf))
    return jnp.where(low <= high, low, 0), jnp.where(low <= high, high, 0)


def with_values(tally: Tally, values: Values, mask: Array, sign: int) -> Tally:
    """Chan's update, by one step's values. A NaN is a failure, and counts for nothing."""
    fun, counted = values.fun, mask & jnp.isfinite(values.fun)
    more, (low, high) = jnp.sum(counted, dtype=fun.dtype), extremes(fun, counted)
    # As shares of their range, equal values have exactly their own mean.
    shares = jnp.where(counted & (high > low), (fun - low) / (high - low), 0)
    middle = jnp.sum(shares) / jnp.maximum(more, 1)
    within = (high - low) * jnp.sqrt(jnp.sum(jnp.where(counted, shares - middle, 0) ** 2))
    shift = jnp.where(more > 0, low + (high - low) * middle - tally.mean, 0)
    weight = more / jnp.maximum(tally.size + more, 1)
    worst = high if sign > 0 else low
    is_worse = (more > 0) & ((tally.size == 0) | (sign * worst > sign * tally.worst))
    violation = 0 if values.violation is None else values.violation
    return Tally(
        size=tally.size + more,
        mean=tally.mean + weight * shift,
        within=jnp.hypot(tally.within, within),
        between=jnp.hypot(tally.between, jnp.sqrt(tally.size * weight) * shift),
        steps=tally.steps + (more > 0),
        worst=jnp.where(is_worse, worst, tally.worst),
        infinity=tally.infinity + jnp.sum(jnp.where(mask & jnp.isinf(fun), fun, 0)),
        violation=jnp.maximum(
            tally.violation, jnp.max(jnp.where(mask & ~jnp.isnan(fun), violation, 0))
        ),
    )


def mean_of(tally: Tally) -> Array:
    mean = jnp.where(tally.size > 0, tally.mean, jnp.nan)
    return jnp.where(tally.infinity == 0, mean, tally.infinity)


def _steps_share_their_luck(tally: Tally) -> Array:
    """Whether they differ far more than their own values do, as with one key for each step.

    The bar is near the 99.7th percentile of the F ratio.
    """
    others = jnp.maximum(tally.steps - 1, 1)
    bar = 1 + 3 * jnp.sqrt(2 / others) + 6 / others
    return tally.between * jnp.sqrt((tally.size - tally.steps) / (bar * others)) > tally.within


def _last_bit(tally: Tally) -> Array:
    return np.finfo(tally.mean.dtype).eps * jnp.abs(tally.mean)


def are_equal(tally: Tally) -> Array:
    """Whether the values differ by no more than rounding."""
    return jnp.hypot(tally.within, tally.between) <= _last_bit(tally) * jnp.sqrt(tally.size)


def error_of(tally: Tally, jump: Array) -> Array:
    """The standard error of the mean, or NaN if the values do not show it.

    Equal values may only have missed a rare event, so one is taken to be off by `jump`. If they
    are all of one step, they may also have had one key.
    """
    size, is_shared = tally.size, _steps_share_their_luck(tally)
    spread = jnp.where(is_shared, tally.between, jnp.hypot(tally.within, tally.between))
    error = spread / jnp.sqrt(size * (jnp.where(is_shared, tally.steps, size) - 1))
    error = jnp.where(are_equal(tally), jnp.where(tally.steps > 1, jump / size, jnp.nan), error)
    return jnp.where(size > 1, jnp.maximum(error, _last_bit(tally)), jnp.nan)


def margin_of(tally: Tally, jump: Array) -> Array:
    """How much worse than its mean the truth may be, in all but about one case in a hundred."""
    freedom = jnp.where(_steps_share_their_luck(tally), tally.steps, tally.size) - 1
    student = jnp.sqrt(freedom * jnp.expm1(_Z**2 / (freedom - 0.5)))  # a bound on his quantile
    tail = jnp.where(are_equal(tally), jump, jnp.abs(tally.worst - tally.mean))
    return student * error_of(tally, jump) + _UNSEEN * tail / (freedom + 1)
