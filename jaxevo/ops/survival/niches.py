"""Objectives on one scale, and the places of points along reference directions.

The scale is that of Deb and Jain (2014), section IV-C, with fallbacks for a degenerate hyperplane.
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
from jaxevo.fast.nearest import nearest_rows
from jaxevo.fast.ranking import least

Columns = list[Array]

_FAR = 1e6  # on the common scale; all beyond count as this far
_OFF_AXIS = 1e3  # how much more it counts to be off an axis than far along it


def is_usable(cost: Array) -> Array:
    """For each row, whether it is feasible and has no bad value."""
    return cost[:, 0] < infeasible_floor(cost.dtype)


def total(parts: Columns) -> Array:
    return functools.reduce(operator.add, parts)


class Scale(NamedTuple):
    """For each objective."""

    ideal: Array  # the least so far, or +inf
    extent: Array  # from there to where the front meets that axis; 0 until it is known

    @classmethod
    def unknown(cls, cost: Array) -> "Scale":
        return cls(jnp.full_like(cost[0], jnp.inf), jnp.zeros_like(cost[0]))

    def of(self, cost: Array) -> Columns:
        """`cost`, with the ideal point at 0 and the front's ends at 1."""
        extent = jnp.where(self.extent > 0, self.extent, 1)
        shares = jnp.minimum(_above(cost, self.ideal) / extent[:, None], _FAR)
        return compute_once(list(shares))

    def updated(self, cost: Array, is_leading: Array) -> "Scale":
        """From some points. Those that are `is_leading` stand for the front."""
        usable = compute_once(is_usable(cost))
        lows = map_rows(lambda column: least(jnp.where(usable, column, jnp.inf)), _bounded(cost))
        ideal = compute_once(jnp.minimum(self.ideal, lows))
        above = compute_once(_above(cost, ideal))
        of_all, of_front = _greatest(above, usable), _greatest(above, is_leading)
        old = Scale(ideal, jnp.where(self.extent > 0, self.extent, of_all))
        columns = old.of(cost)
        intercepts = old.extent * _intercepts(_extremes(columns, usable))
        is_sound = jnp.all((intercepts > 1e-6 * of_all) & (intercepts < jnp.inf))
        fallback = jnp.where(of_front > 1e-6 * of_all, of_front, of_all)
        return Scale(ideal, jnp.where(is_sound, jnp.minimum(intercepts, of_all), fallback))


def _bounded(cost: Array) -> Array:
    """A row for each objective, in which no difference overflows."""
    limit = infeasible_floor(cost.dtype)
    return compute_once(jnp.clip(cost.T, -limit, limit))


def _greatest(above: Array, counts: Array) -> Array:
    return map_rows(lambda column: -least(-jnp.where(counts, column, 0)), above)


def _above(cost: Array, ideal: Array) -> Array:
    return jnp.where(is_usable(cost)[None], jnp.maximum(_bounded(cost) - ideal[:, None], 0), 0)


def _extremes(columns: Columns, usable: Array) -> Array:
    """A row for each axis: the point that is best along it."""

    def along(axis: Array) -> Array:
        weighted = (
            jnp.where(axis == i, 1, _OFF_AXIS).astype(c.dtype) * c for i, c in enumerate(columns)
        )
        reach = jnp.where(usable, functools.reduce(jnp.maximum, weighted), jnp.inf)
        return jnp.stack(take(columns, index_of_min(reach)))

    return map_rows(along, lax.iota(np.int32, len(columns)))


def _intercepts(points: Array) -> Array:
    """Where the hyperplane through `points` cuts the axes. Each is near its own, so no pivoting."""
    rows = jnp.concatenate([points, jnp.ones((len(points), 1), points.dtype)], axis=1)

    def eliminate(i: Array, rows: Array) -> Array:
        pivot = take(rows, i) / take(take(rows, i), i)
        is_own = (lax.iota(np.int32, len(rows)) == i)[:, None]
        return compute_once(
            jnp.where(is_own, pivot[None], rows - take(rows.T, i)[:, None] * pivot[None])
        )

    return 1 / lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), eliminate, rows)[:, -1]


def nearest_direction(points: Columns, directions: np.ndarray) -> Array:
    """For each point, the one of the unit `directions` whose line passes nearest."""
    length = compute_once(jnp.maximum(jnp.sqrt(total([each**2 for each in points])), 1e-30))
    return nearest_rows([each / length for each in points], directions)


def along_and_off(points: Columns, directions: Columns) -> tuple[Array, Array]:
    """How far each point is along its own unit direction, and how far off that line."""
    pairs = list(zip(points, directions, strict=True))
    along = compute_once(total([point * unit for point, unit in pairs]))
    return along, jnp.sqrt(total([(point - along * unit) ** 2 for point, unit in pairs]))
