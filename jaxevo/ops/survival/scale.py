"""Objectives on one scale, on which the front is not convex, and the front's ends.

As in Deb and Jain (2014), section IV-C, the scale comes from the ideal point and an extreme point
for each axis. They cut the axes with the hyperplane through the extremes, which is unstable until
those lie near their axes. Here an extreme's length stands for its cut, which is then the same,
and until then the points' range does.

A convex front runs close to each axis long before it ends. Directions then crowd its middle, and
any measure that rewards a short distance from the ideal point gives up the ends, whereupon the
scale shrinks to what is left. So the scaled objectives are raised to the power that makes the
front flat, and its ends are named, for the algorithm to keep.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.cost import infeasible_floor
from jaxevo.fast import compute_once, index_of_min, take
from jaxevo.fast.columns import Columns, at, columns_of, each, largest, total
from jaxevo.fast.control import map_rows
from jaxevo.fast.linalg import diagonal_of
from jaxevo.fast.powers import exp, log
from jaxevo.fast.ranking import index_of_min_with, least

_FAR = 1e6  # on the common scale; all beyond count as this far
_TINY = 1e-36  # likewise, and all below count as 0; float32 has its logarithm
_DRIFT = 0.01  # of the units, in each generation
_EMPHASIS = 300.0  # the weight of the objectives that are least at an end, beside the others
_NEAR_AXIS = 0.9  # a cosine, above which an extreme's length is the extent
_ON_AXIS = 0.99  # and one above which the front meets the axis
_PACE = 0.1  # in each generation; slow, since a front that has not converged has no shape
_MOST_CONVEX = 2.3  # a power of 0.1


def is_usable(cost: Array) -> Array:
    """For each row, whether it is feasible and has no bad value."""
    return cost[:, 0] < infeasible_floor(cost.dtype)


class View(NamedTuple):
    """Some points on the common scale."""

    points: Columns  # the ideal point is at 0, and the front's ends are at 1
    ends: Array  # the index of the best along each axis, then of the least in each objective, or -1


class Scale(NamedTuple):
    """What has been learnt of each objective, and of the front's shape."""

    ideal: Array  # the least cost so far, or +inf
    extent: Array  # from there to where the front meets that axis; 0 until it is known
    extremes: Array  # a row for each: the costs of the best point so far along that axis
    # The extremes are judged in these. They follow the extent only slowly, since an extent that
    # is too short would pick extremes that confirm it.
    units: Array
    convexity: Array  # 0 unless the front is convex; the power exp(-convexity) makes it flat

    @classmethod
    def unknown(cls, cost: Array) -> "Scale":
        worst, zeros = jnp.full_like(cost[0], jnp.inf), jnp.zeros_like(cost[0])
        return cls(worst, zeros, jnp.broadcast_to(worst, 2 * worst.shape), zeros, zeros[0])

    def updated(self, cost: Array, settled: int) -> tuple["Scale", View]:
        """After some more points, of which the first `settled` show the front's range."""
        count, objectives = cost.shape
        # The extremes come last, so that in a tie an end is one of the points.
        cost = compute_once(jnp.concatenate([cost, self.extremes]))
        usable = compute_once(is_usable(cost))
        lows = map_rows(lambda column: least(jnp.where(usable, column, jnp.inf)), _bounded(cost))
        ideal = compute_once(jnp.minimum(self.ideal, lows))
        above = compute_once(_above(cost, ideal))
        index = lax.iota(np.int32, len(cost))
        shows_range = (index < settled) | (index >= count)
        widest = map_rows(lambda column: -least(jnp.where(shows_range, -column, 0)), above)
        units = jnp.where(self.units > 0, self.units, widest)
        divisor, power = jnp.where(units > 0, units, 1), jnp.exp(-self.convexity)
        shares = columns_of(compute_once(_raised(above / divisor[:, None], power)))

        rows = compute_once(_ends(shares, usable))
        corners = compute_once(jnp.asarray(at(shares, rows)))  # a column for each end
        along = diagonal_of(corners[:, :objectives])
        lengths = jnp.sqrt(total(jnp.square, columns_of(corners[:, :objectives])))
        reach = jnp.where(
            along > _NEAR_AXIS * lengths, _raised(lengths, 1 / power), widest / divisor
        )
        # A front of one point has no extent, and then the units stay.
        reach = compute_once(jnp.where(reach > 1e-12, jnp.minimum(reach, _FAR), 1))
        points = _over(each(lambda column: column[:count], shares), _raised(reach, power))

        # A front that meets the axes has each objective's least on a whole face, and not at an end.
        is_end = jnp.concatenate([jnp.ones(objectives, bool), along < _ON_AXIS * lengths])
        ends = jnp.where(is_end & take(usable, rows) & (rows < count), rows, -1)
        farthest = largest(jnp.asarray, columns_of(corners.T))
        convexity = _next_convexity(self.convexity, _over(shares, farthest), usable)
        extremes = take(cost, rows[:objectives])
        scale = Scale(ideal, units * reach, extremes, units * reach**_DRIFT, convexity)
        return scale, compute_once(View(points, ends))


def _bounded(cost: Array) -> Array:
    """A row for each objective, in which no difference overflows."""
    limit = infeasible_floor(cost.dtype)
    return compute_once(jnp.clip(cost.T, -limit, limit))


def _above(cost: Array, ideal: Array) -> Array:
    return jnp.where(is_usable(cost)[None], jnp.maximum(_bounded(cost) - ideal[:, None], 0), 0)


def _raised(shares: Array, power: Array) -> Array:
    """`shares ** power`, kept finite. It only places points, for which float32 is enough."""
    logs = log(jnp.clip(shares, _TINY, _FAR**2).astype(np.float32)) * power.astype(np.float32)
    raised = jnp.where(shares > _TINY, exp(jnp.clip(logs, -80, 80)).astype(shares.dtype), 0)
    return jnp.minimum(jnp.where(power == 1, shares, raised), _FAR**2)


def _over(columns: Columns, lengths: Array) -> Columns:
    lengths = compute_once(jnp.where(lengths > 0, lengths, 1))
    return each(lambda column, length: jnp.minimum(column / length, _FAR), columns, lengths)


def _ends(columns: Columns, usable: Array) -> Array:
    """The index of the best point along each axis, and then of the least in each objective.

    Every objective has some weight, so an end is not a far point that is barely better in one.
    """
    own = jnp.eye(len(columns), dtype=columns[0].dtype)

    def best(weights: Array) -> Array:
        score = total(jnp.multiply, weights, columns)
        return index_of_min(jnp.where(usable, score, jnp.inf))

    return map_rows(best, 1 + (_EMPHASIS - 1) * jnp.concatenate([1 - own, own]))


def _next_convexity(convexity: Array, points: Columns, usable: Array) -> Array:
    """A step towards the convexity at which the front's middle adds up to 1, as on a flat front."""
    worst, sums = largest(jnp.asarray, points), total(jnp.asarray, points)
    _, middle = index_of_min_with(jnp.where(usable, worst, jnp.inf), sums)
    step = jnp.where(middle > 0, -_PACE * jnp.log(jnp.clip(middle, 0.5, 2)), 0)
    return jnp.clip(convexity + step, 0, _MOST_CONVEX)
