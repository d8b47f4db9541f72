"""The places of points along reference directions.

Points are lists of columns, one for each objective, which keeps the loops long.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.fast import compute_once
from jaxevo.fast.nearest import nearest_rows

Columns = list[Array]

_COMPARED = 3  # few niches hold more than four points


def total(parts: Columns) -> Array:
    return functools.reduce(operator.add, parts)


def largest(parts: Columns) -> Array:
    return functools.reduce(jnp.maximum, parts)


def nearest_direction(points: Columns, directions: np.ndarray) -> Array:
    """For each point, the one of the unit `directions` whose line passes nearest."""
    length = compute_once(jnp.maximum(jnp.sqrt(total([each**2 for each in points])), 1e-30))
    return nearest_rows([each / length for each in points], directions)


def along_and_off(points: Columns, directions: Columns) -> tuple[Array, Array]:
    """How far each point is along its own unit direction, and how far off that line."""
    pairs = list(zip(points, directions, strict=True))
    along = compute_once(total([point * unit for point, unit in pairs]))
    return along, jnp.sqrt(total([(point - along * unit) ** 2 for point, unit in pairs]))


def gains_in_queue(points: Columns, niche: Array) -> Array:
    """What each point adds to those just before it in its `niche`; +inf if it is the first there.

    Its gain over another is the most by which it is better in any objective. The least counts.
    """

    def over(places: int) -> Array:
        gain = largest([_moved_back(each, places) - each for each in points])
        return jnp.where(_moved_back(niche, places) == niche, jnp.maximum(gain, 0), jnp.inf)

    return functools.reduce(jnp.minimum, [over(1 + each) for each in range(_COMPARED)])


def _moved_back(column: Array, places: int) -> Array:
    return jnp.pad(column, (places, 0), constant_values=-1)[: len(column)]
