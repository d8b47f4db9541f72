"""Survival on both sides of the constraints' boundary.

A knapsack's optimum is nearly full, so among feasible points the fullest win, whatever they hold.
Overfull points that gain much for their excess show which items are worth their weight.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.cost import infeasible_floor, violation_in
from jaxevo.fast import order, take


def across_boundary(cost: Array, objective: Array, elites: Array) -> Array:
    """A new order for points that are sorted by `cost`.

    The first `elites` stay. If those are feasible, the infeasible points with a better `objective`
    follow, by their gain for each unit of violation. That is what a linear penalty would keep, if
    its weight let just so many feasible points survive; so there is no weight to tune.
    """
    floor, bar = infeasible_floor(cost.dtype), take(cost, elites - 1)
    is_promising = (bar < floor) & (cost >= floor) & (cost < jnp.inf) & (objective < bar)
    gain = jnp.where(is_promising, (bar - objective) / violation_in(cost), 0)
    return order(jnp.where(lax.iota(np.int32, len(cost)) < elites, -jnp.inf, -gain))
