"""Objectives on one scale, and the places of points along reference directions.

As in Deb and Jain (2014), section IV-C, the scale comes from the ideal point and an extreme point
for each axis. They cut the axes with the hyperplane through the extremes, which is unstable until
those lie near their axes. Here an extreme's length stands for its cut, which is then the same,
and until then the points' range does.

Points are lists of columns, one for each objective, which keeps the loops long.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.cost import infeasible_floor
from jaxevo.fast import compute_once, index_of_min, take
from jaxevo.fast.control import map_rows
from jaxevo.fast.linalg import diagonal_of
from jaxevo.fast.nearest import nearest_rows
from jaxevo.fast.ranking import least

Columns = list[Array]

_FAR = 1e6  # on the common scale; all beyond count as this far
_DRIFT = 0.01  # in each generation
_OFF_AXIS = 1e3  # how much more it counts to be off an axis than far along it


def is_usable(cost: Array) -> Array:
    """For each row, whether it is feasible and has no bad value."""
    return cost[:, 0] < infeasible_floor(cost.dtype)


def total(parts: Columns) -> Array:
    return functools.reduce(operator.add, parts)


class Scale(NamedTuple):
    """What has been learnt of each objective."""

    ideal: Array  # the least cost so far, or +inf
    extent: Array  # from there to where the front meets that axis; 0 until it is known
    extremes: Array  # a row for each: the costs of the best point so far along that axis
    # The extremes are judged in these. They follow the extent only slowly, since an extent that
    # is too short would pick extremes that confirm it.
    units: Array

    @classmethod
    def unknown(cls, cost: Array) -> "Scale":
        worst, zeros = jnp.full_like(cost[0], jnp.inf), jnp.zeros_like(cost[0])
        return cls(worst, zeros, jnp.broadcast_to(worst, 2 * worst.shape), zeros)

    def of(self, cost: Array) -> Columns:
        """`cost`, with the ideal point at 0 and the front's ends at 1."""
        return _shares(_above(cost, self.ideal), self.extent)

    def updated(self, cost: Array, settled: int) -> "Scale":
        """After some more points, of which the first `settled` show the front's range."""
        settled += len(self.extremes)
        cost = compute_once(jnp.concatenate([self.extremes, cost]))
        usable = compute_once(is_usable(cost))
        lows = map_rows(lambda column: least(jnp.where(usable, column, jnp.inf)), _bounded(cost))
        ideal = compute_once(jnp.minimum(self.ideal, lows))
        above = compute_once(_above(cost, ideal))
        widest = map_rows(lambda column: -least(-column), above[:, :settled])
        units = jnp.where(self.units > 0, self.units, widest)
        shares = _shares(above, units)
        rows = compute_once(_extremes(shares, usable))
        corners = take(shares, rows)
        lengths = jnp.sqrt(total([column**2 for column in corners]))
        is_on_axis = diagonal_of(jnp.stack(corners)) > 0.9 * lengths
        lengths = jnp.where(is_on_axis, lengths, widest / jnp.where(units > 0, units, 1))
        # A front of one point has no extent, and then the units stay.
        lengths = compute_once(jnp.where(lengths > 1e-12, jnp.minimum(lengths, _FAR), 1))
        return Scale(ideal, units * lengths, take(cost, rows), units * lengths**_DRIFT)


def _shares(above: Array, extent: Array) -> Columns:
    return compute_once(list(jnp.minimum(above / jnp.where(extent > 0, extent, 1)[:, None], _FAR)))


def _bounded(cost: Array) -> Array:
    """A row for each objective, in which no difference overflows."""
    limit = infeasible_floor(cost.dtype)
    return compute_once(jnp.clip(cost.T, -limit, limit))


def _above(cost: Array, ideal: Array) -> Array:
    return jnp.where(is_usable(cost)[None], jnp.maximum(_bounded(cost) - ideal[:, None], 0), 0)


def _extremes(columns: Columns, usable: Array) -> Array:
    """For each axis, the index of the point that is best along it."""

    def along(axis: Array) -> Array:
        weighted = (
            jnp.where(axis == i, 1, _OFF_AXIS).astype(c.dtype) * c for i, c in enumerate(columns)
        )
        reach = jnp.where(usable, functools.reduce(jnp.maximum, weighted), jnp.inf)
        return index_of_min(reach)

    return map_rows(along, lax.iota(np.int32, len(columns)))


def nearest_direction(points: Columns, directions: np.ndarray) -> Array:
    """For each point, the one of the unit `directions` whose line passes nearest."""
    length = compute_once(jnp.maximum(jnp.sqrt(total([each**2 for each in points])), 1e-30))
    return nearest_rows([each / length for each in points], directions)


def along_and_off(points: Columns, directions: Columns) -> tuple[Array, Array]:
    """How far each point is along its own unit direction, and how far off that line."""
    pairs = list(zip(points, directions, strict=True))
    along = compute_once(total([point * unit for point, unit in pairs]))
    return along, jnp.sqrt(total([(point - along * unit) ** 2 for point, unit in pairs]))
