"""The covariance of a fit's parameters: s^2 (J^T J)^-1, where s^2 is the residual variance.

It comes from the singular values of J, whose columns are first scaled to length 1. So the units of
the parameters do not matter, and the digits that J^T J would lose are kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.engine.gradients.problem import Bounds
from jaxevo.fast.linalg import product
from jaxevo.types import Scalar

_NEAR_A_BOUND = 1e-3  # of a parameter's scale


class Linear(NamedTuple):
    """Some values at the best point, and their Jacobian."""

    values: Array
    jacobian: Array


class _Spread(NamedTuple):
    """What the data say of the parameters, while some are held."""

    root: Array  # times its transpose, (J^T J)^-1
    fitted: Array  # the rank of J
    is_undetermined: Array
    is_pinned: Array  # by a bound or by constraints
    is_known: Array


class Fit(NamedTuple):
    x: Array
    bounds: Bounds
    sum_of_squares: Array
    residuals: Linear
    excess: Linear  # of the constraints
    equality_tolerance: Array
    is_rough: Array  # the parameters whose columns are not to be trusted
    accuracy: Scalar  # of the Jacobians, as a share of each column

    @property
    def _is_held(self) -> Array:
        """Whole parameters, those on a bound, and those that the data push onto a near one."""
        (lower, upper, scale, whole), (residuals, jacobian) = self.bounds, self.residuals
        rooms, slope = jnp.stack([self.x - lower, upper - self.x]), product(residuals, jacobian)
        is_on_it = rooms <= 16 * np.finfo(self.x.dtype).eps * jnp.abs(self.x)
        crosses = rooms * jnp.sum(jacobian**2, axis=0) < jnp.stack([slope, -slope])
        return whole | jnp.any(is_on_it | (crosses & (rooms <= _NEAR_A_BOUND * scale)), axis=0)

    def _closed(self, is_held: Array, units: Array) -> Array:
        """The projection onto the directions that bounds and active constraints rule out."""
        (excess, normals), held = self.excess, jnp.diag(is_held).astype(units.dtype)
        if not len(excess):
            return held
        near = np.finfo(units.dtype).eps ** 0.5 * product(jnp.abs(normals), jnp.abs(self.x))
        is_active = (excess >= -near) | _has_a_twin(excess, self.equality_tolerance)
        rows = jnp.where(is_active[:, None] & ~is_held, normals * units, 0)
        rows /= _lengths(rows.T, 1)[:, None]
        return held + product(jnp.linalg.pinv(rows, rtol=self.accuracy), rows)

    def _spread(self, is_held: Array) -> _Spread:
        scale, jacobian = self.bounds.scale, jnp.where(is_held, 0, self.residuals.jacobian)
        units = 1 / _lengths(jacobian, 1 / jnp.where(scale > 0, scale, 1))
        closed = self._closed(is_held, units)
        opened = jnp.eye(len(units), dtype=units.dtype) - closed
        matrix = jnp.concatenate([product(jacobian * units, opened), closed])
        is_finite, little = jnp.all(jnp.isfinite(matrix)), jnp.minimum(self.accuracy, 0.01)
        _, values, axes = jnp.linalg.svd(jnp.where(is_finite, matrix, 0), full_matrices=False)
        is_level = values <= self.accuracy * values[0]
        return _Spread(
            root=units[:, None] * product(opened, axes.T) * jnp.where(is_level, 0, 1 / values),
            fitted=jnp.sum(~is_level) - jnp.round(jnp.trace(closed)).astype(int),
            is_undetermined=jnp.sum(jnp.where(is_level[:, None], axes**2, 0), axis=0) > little,
            is_pinned=_lengths(opened, 0) <= little,
            is_known=is_finite & ~jnp.any(self.is_rough & ~is_held),
        )

    def errors(self) -> tuple[Array, Array]:
        """The standard errors, and the covariance."""
        (lower, upper, _, whole), (residuals, jacobian) = self.bounds, self.residuals
        # A valley of equal fits may end on a bound, which then only seems to settle the others.
        stays_held = whole | (lower == upper) | self.is_rough | ~jnp.isfinite(jacobian).all(axis=0)
        both = jax.vmap(self._spread)(jnp.stack([self._is_held, self._is_held & stays_held]))
        spread = jax.tree.map(lambda leaf: leaf[0], both)

        # A residual that is 0 whatever the parameters are stands for missing data.
        is_data = (residuals != 0) | jnp.any(jacobian != 0, axis=1)
        freedom = (jnp.sum(is_data) - spread.fitted).astype(self.x.dtype)
        root = spread.root * jnp.sqrt(self.sum_of_squares / jnp.maximum(freedom, 1))

        is_undetermined = jnp.any(both.is_undetermined, axis=0) | (freedom < 1)
        errors = jnp.where(is_undetermined, jnp.inf, _lengths(root.T, 0))
        errors = jnp.where(lower == upper, 0, jnp.where(spread.is_pinned, jnp.nan, errors))
        errors = jnp.where(spread.is_known & jnp.isfinite(self.sum_of_squares), errors, jnp.nan)
        has_error = jnp.isfinite(errors)
        covariance = jnp.where(has_error[:, None] & has_error, product(root, root.T), jnp.nan)
        return errors, jnp.where(jnp.eye(len(errors), dtype=bool), errors**2, covariance)


def _has_a_twin(excess: Array, tolerance: Array) -> Array:
    """An equality is a wall on either side of 0, and counts as active anywhere between the two."""
    gaps = jnp.abs(excess[:, None] + excess + 2 * tolerance)
    return jnp.any(gaps <= 16 * np.finfo(excess.dtype).eps * tolerance, axis=1)


def _lengths(matrix: Array, for_zeros: Array | float) -> Array:
    """Of its columns, whose squares might overflow."""
    most = jnp.max(jnp.abs(matrix), axis=0)
    return jnp.where(most == 0, for_zeros, most * jnp.linalg.norm(matrix / most, axis=0))
