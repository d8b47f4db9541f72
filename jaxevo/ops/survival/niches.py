"""The places of points along reference directions. Points have a column for each objective."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.fast import compute_once
from jaxevo.fast.columns import Columns, each, largest, total
from jaxevo.fast.nearest import nearest_rows

_COMPARED = 3  # few niches hold more than four points


def nearest_direction(points: Columns, directions: np.ndarray) -> Array:
    """For each point, the one of the unit `directions` whose line passes nearest."""
    length = compute_once(jnp.maximum(jnp.sqrt(total(jnp.square, points)), 1e-30))
    return nearest_rows(each(lambda column: column / length, points), directions)


def along_and_off(points: Columns, directions: Columns) -> tuple[Array, Array]:
    """How far each point is along its own unit direction, and how far off that line."""
    along = compute_once(total(jnp.multiply, points, directions))
    off = total(lambda point, unit: (point - along * unit) ** 2, points, directions)
    return along, jnp.sqrt(off)


def gains_in_queue(points: Columns, niche: Array) -> Array:
    """What each point adds to those just before it in its `niche`; +inf if it is the first there.

    Its gain over another is the most by which it is better in any objective. The least counts.
    """

    def over(places: int) -> Array:
        gain = largest(lambda column: _moved_back(column, places) - column, points)
        return jnp.where(_moved_back(niche, places) == niche, jnp.maximum(gain, 0), jnp.inf)

    return functools.reduce(jnp.minimum, map(over, range(1, 1 + _COMPARED)))


def _moved_back(column: Array, places: int) -> Array:
    return jnp.pad(column, (places, 0), constant_values=-1)[: len(column)]
