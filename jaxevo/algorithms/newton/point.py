"""A point of a descent, and what is known there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.algorithms.base import Batch
from jaxevo.algorithms.newton.arrays import finite


def values_in(batch: Batch) -> Array:
    """A row for each slot: its objective, then its constraints. All inf if any of them is bad."""
    if batch.constraints is None:
        return batch.cost[:, None]
    values = jnp.concatenate([batch.constraints.objective[:, None], batch.constraints.excess], 1)
    values = jnp.maximum(values, jnp.finfo(values.dtype).min)
    return jnp.where((batch.mask & jnp.all(values < jnp.inf, axis=1))[:, None], values, jnp.inf)


class Point(NamedTuple):
    x: Array
    values: Array  # of the objective, and then of each constraint
    slopes: Array  # a gradient for each of those

    @classmethod
    def unknown(cls, x: Array, count: int) -> "Point":
        return cls(x, jnp.full(count, jnp.inf, x.dtype), jnp.zeros((count, len(x)), x.dtype))

    @classmethod
    def first_in(cls, batch: Batch) -> "Point":
        values = values_in(batch)[0]
        if batch.gradient is None:
            return cls.unknown(batch.x[0], len(values))._replace(values=values)
        slopes = batch.gradient[None]
        if batch.constraints is not None and batch.constraints.jacobian is not None:
            slopes = jnp.concatenate([slopes, batch.constraints.jacobian])
        return cls(batch.x[0], values, finite(slopes))

    @property
    def gradient(self) -> Array:
        return self.slopes[0]

    @property
    def is_constrained(self) -> bool:
        return len(self.values) > 1

    @property
    def noise(self) -> Array:
        """What rounding is likely to add to the objective."""
        terms = jnp.abs(self.values[0]) + jnp.sum(jnp.abs(self.gradient * self.x))
        return np.finfo(self.x.dtype).eps * finite(terms)
