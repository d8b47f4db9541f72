"""A Hessian taken apart, along the directions that the active constraints leave open."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxevo.fast.linalg import product


class Curvature(NamedTuple):
    """In the free variables. Their units do not decide what counts as flat."""

    root: Array  # times its transpose, the Hessian's inverse in the open, curved directions
    flat: Array  # the projection onto the open, flat directions
    across: Array  # for each constraint, a move that changes it by 1 and the others not at all
    curves_up: Array  # whether no direction clearly curves down
    is_clear: Array  # whether every direction is either flat or curves up well beyond rounding

    @classmethod
    def of(cls, hessian: Array, free: Array, units: Array, normals: Array) -> "Curvature":
        """`normals` are the constraints' gradients: independent ones, and then rows of zeros."""
        eps = np.finfo(hessian.dtype).eps
        balanced = hessian * units[:, None] * units + jnp.diag(~free)
        opened, across = None, normals.T
        if len(normals):
            opened, across = _null_space(normals * units)
            closed = jnp.maximum(jnp.max(jnp.abs(balanced)), 1) * (jnp.eye(len(free)) - opened)
            balanced = product(opened, product(balanced, opened)) + closed.astype(hessian.dtype)
        is_finite = jnp.all(jnp.isfinite(balanced))
        eigenvalues, axes = jnp.linalg.eigh(jnp.where(is_finite, balanced, 0))
        axes = axes if opened is None else product(opened, axes)
        noise = eps * jnp.max(jnp.abs(eigenvalues))
        is_flat = jnp.abs(eigenvalues) <= 10 * len(eigenvalues) ** 0.5 * noise
        units = (units * free)[:, None]
        return cls(
            root=units * axes * jnp.where(is_flat, 0, lax.rsqrt(jnp.abs(eigenvalues))),
            flat=_projection(units, axes, is_flat),
            across=units * across,
            curves_up=is_finite & jnp.all(is_flat | (eigenvalues > -100 * noise)),
            is_clear=is_finite & jnp.all(is_flat | (eigenvalues > 100 * noise)),
        )


def _null_space(rows: Array) -> tuple[Array, Array]:
    """The projection onto the null space of `rows`, and their pseudo-inverse."""
    is_used = jnp.any(rows != 0, axis=1)
    q, r = jnp.linalg.qr(rows.T)
    q = q * is_used
    inverse = solve_triangular(r + jnp.diag(~is_used), q.T).T
    return jnp.eye(len(q), dtype=q.dtype) - product(q, q.T), inverse


def _projection(units: Array, axes: Array, is_flat: Array) -> Array:
    """Onto the flat `axes`, which come first, in the variables' own units."""
    # With a large unit, the rounding in an axis would pass for a part of it.
    along = units * jnp.where(is_flat & (jnp.abs(axes) > 100 * np.finfo(axes.dtype).eps), axes, 0)
    sizes = jnp.max(jnp.abs(along), axis=0)
    basis = jnp.linalg.qr(along / jnp.where(sizes > 0, sizes, 1))[0] * is_flat * (units > 0)
    return product(basis, basis.T)
