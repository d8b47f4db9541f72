"""Objective values and constraint violations, and the one cost that orders them."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._cost import infeasible_cost, infeasible_floor


class Values(NamedTuple):
    """What the user's functions say about some points."""

    fun: Any
    violation: Any  # None without constraints


def total_violation(excess: Any, dtype: np.dtype, xp: Any = jnp) -> Any:
    """The sum of the constraints' positive parts. NaN is the worst violation."""
    if excess.dtype == bool:
        raise TypeError(
            "constraints returned booleans; return numbers that are <= 0 where a point is "
            "feasible, such as 1 - x for x >= 1."
        )
    total = xp.sum(xp.maximum(excess, 0))
    # A violation too small for `dtype` is still one.
    kept = xp.where(total > 0, xp.maximum(total.astype(dtype), np.finfo(dtype).tiny), 0)
    return xp.where(xp.isnan(total), np.inf, kept).astype(dtype)


def check_shape(algorithm: Any, fun: Any) -> Any:
    """The values of several points, as one number each."""
    if math.prod(fun.shape[1:]) != 1:
        raise ValueError(
            f"fun returned shape {fun.shape[1:]}, but {type(algorithm).__name__} needs one "
            "number per point; sum the values if they are parts of one objective."
        )
    return fun.reshape(len(fun))


def cost_of(values: Values, mask: Array, maximize: bool) -> Array:
    """Lower is better: feasible points by value, then the others by violation, then bad values."""
    cost = -values.fun if maximize else values.fun
    usable = mask & (cost < jnp.inf)
    cost = jnp.maximum(cost, jnp.finfo(cost.dtype).min)
    if values.violation is not None:
        feasible = jnp.minimum(cost, infeasible_floor(cost.dtype) / 2)
        cost = jnp.where(values.violation > 0, infeasible_cost(values.violation), feasible)
    return jnp.where(usable, cost, jnp.inf)
