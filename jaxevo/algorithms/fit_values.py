"""What the engine tells an algorithm about a fit, beyond the sum of squares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo.fast import compute_once, outer_sum
from jaxevo.fast.linalg import weighted_sum

MOST_PARAMETERS = 100  # beyond which it tells nothing more, since a step factors their matrix


class Normal(NamedTuple):
    """The normal equations, `matrix @ s == -right`."""

    matrix: Array  # J^T J
    right: Array  # J^T r

    @classmethod
    def of(cls, jacobian: Array, residuals: Array) -> "Normal":
        jacobian = compute_once(jnp.where(jnp.isfinite(jacobian), jacobian, 0))
        return cls(outer_sum(jacobian, jacobian), weighted_sum(residuals, jacobian))

    @classmethod
    def blank(cls, x: Array) -> "Normal":
        return cls(jnp.zeros((len(x),) * 2, x.dtype), jnp.zeros_like(x))


class Residuals(NamedTuple):
    """What `Batch.values` is in a fit."""

    rows: Array  # for each slot
    normal: Normal | None = None  # at the first slot, in place of `Batch.gradient`
