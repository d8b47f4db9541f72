"""A quadratic model from whatever points a descent has, changed no more than they demand.

Powell's NEWUOA takes the least change of the Hessian that interpolates its points. That is also the
likeliest change, if the entries are independent and normal. Here the cubic and higher terms get
such a prior too, so that far points count for less and any set of points gives a model. The same
prior says in which direction the gradient is least known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.algorithms.newton.arrays import finite
from jaxevo.algorithms.newton.region import QuadraticModel, Region
from jaxevo.fast import compute_once, index_of_max, order, outer_sum, take
from jaxevo.fast.linalg import diagonal_of, row_sums, solve_positive, weighted_sum

# Prior variances of the model's errors in the unit ball, where that of a Hessian's entry is 1.
_ROUND = 3.0  # of a change that is the same in all directions
_CUBIC = 0.015
_HIGHER = 1e-4

_MOST = 48  # points, whose equations still fit the CPU's kernel; enough for all of 8 variables
_FAR = 1e4  # radii, beyond which a point says nothing
_WILD = 1e10  # times the cost and other rises; the model recovers from a smaller penalty


class Known(NamedTuple):
    """Evaluated points."""

    x: Array
    cost: Array  # inf in a row that is empty

    @classmethod
    def none(cls, x: Array) -> "Known":
        """With room for a few more than a quadratic has coefficients."""
        n = len(x)
        room = max(min((n + 1) * (n + 2) // 2 + n, _MOST), 3 * n)
        return cls(jnp.zeros((room, n), x.dtype), jnp.full(room, jnp.inf, x.dtype))

    def and_nearest_of(self, others: "Known", region: Region) -> "Known":
        """The centre itself says nothing of the changes from it, and is left out."""
        x, cost = (jnp.concatenate(both) for both in zip(self, others, strict=True))
        squares = compute_once(row_sums(region.places(x) ** 2))
        cost = jnp.where((squares > 0) & (squares < _FAR**2), cost, jnp.inf)
        nearest = order(jnp.where(cost < jnp.inf, squares, jnp.inf))[: len(self.cost)]
        return take(Known(x, cost), nearest)


def without_penalties(z: Array, rises: Array, cost: Array) -> Array:
    """The `rises` from `cost` at the rows of `z`, with inf for those that no quadratic explains.

    A simulator may give a huge number where it fails. The model keeps what it once learnt from a
    point, so that one would mislead it for the rest of the descent.
    """
    sizes = compute_once(rises / jnp.maximum(row_sums(z * z), 1))
    is_rise = (sizes > 0) & (sizes < jnp.inf)
    dwarfed = row_sums((is_rise[None] & (_WILD * sizes[None] < sizes[:, None])).astype(z.dtype))
    is_wild = (sizes > _WILD * jnp.abs(cost)) & (4 * dwarfed > jnp.sum(is_rise))
    return jnp.where(is_wild, jnp.inf, rises)


class Fit(NamedTuple):
    model: QuadraticModel
    variance: Array  # the greatest of a slope
    unexplored: Array  # the unit direction in which a point would lower that most


def fitted(model: QuadraticModel, z: Array, rises: Array, is_free: Array, is_first: Array) -> Fit:
    """`model`, corrected by the `rises` of the cost at the rows of `z`. Those of inf are unused.

    The first fit puts all that it can on the Hessian's diagonal, and so solves a separable bowl.
    """
    is_used, eps = rises < jnp.inf, float(np.finfo(z.dtype).eps)
    linear = eps ** (-1 / 3)  # as good as no prior for the slopes, with digits left for the rest
    separable = jnp.where(is_first, linear, 1).astype(z.dtype)
    z = compute_once(jnp.where(is_used[:, None], z, 0))
    inner, squares = outer_sum(z.T, z.T), compute_once(row_sums(z * z))
    covariance = inner * (linear + inner * (1 + _CUBIC * inner))
    covariance += _ROUND * squares[:, None] * squares[None]
    covariance += separable * outer_sum(z.T**2, z.T**2)
    own = _HIGHER * squares**4 + 100 * eps * linear * squares + ~is_used
    covariance += jnp.where(jnp.eye(len(z), dtype=bool), own[None], 0)

    rights = jnp.concatenate([jnp.where(is_used, rises - model.at(z), 0)[None], z.T])
    solved = compute_once(jax.vmap(solve_positive, (None, 0))(compute_once(covariance), rights))
    weights, identity = solved[0], jnp.eye(z.shape[1], dtype=z.dtype)
    half = outer_sum(weights[:, None] * z, z) + _ROUND * jnp.sum(weights * squares) * identity
    half += separable * weighted_sum(weights, z**2) * identity
    later = QuadraticModel(
        model.gradient + linear * weighted_sum(weights, z), model.hessian + 2 * half
    )

    of_slopes = linear * (identity - linear * outer_sum(solved[1:].T, z))
    variances = jnp.where(is_free, diagonal_of(of_slopes), 0)
    worst = index_of_max(variances)
    direction = take(of_slopes, worst)
    direction = finite(direction / jnp.sqrt(jnp.sum(direction**2)))
    return Fit(jax.tree.map(finite, later), take(variances, worst), direction)
