"""The ellipsoid in which a quadratic model is trusted, and the best step within it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.algorithms.newton.arrays import dot, finite
from jaxevo.fast import choose, compute_once, outer_sum
from jaxevo.fast.control import repeat_while
from jaxevo.fast.linalg import row_sums, solve_positive, weighted_sum
from jaxevo.spaces import Reals

_TURNS = 12  # of the search for a step
_NEAR_THE_EDGE = 0.85, 1.15  # lengths of a damped step that need no better damping
_RESHAPING = 0.3  # at each step; faster would follow the errors of the Hessian
_NEARLY_LINEAR = 0.1  # a squared curvature below this share of the squared slope shapes nothing


class QuadraticModel(NamedTuple):
    """The change of the cost after a step z: `gradient @ z + z @ hessian @ z / 2`."""

    gradient: Array
    hessian: Array

    def at(self, z: Array) -> Array:
        """For each row of `z`."""
        return row_sums(z * (self.gradient[None] + outer_sum(z.T, self.hessian) / 2))

    def moved(self, z: Array) -> "QuadraticModel":
        """The same function, around `z`."""
        return self._replace(gradient=self.gradient + weighted_sum(z, self.hessian))

    def along(self, axes: Array) -> "QuadraticModel":
        """The same function, in coordinates whose unit steps are the rows of `axes`."""
        hessian = outer_sum(axes.T, outer_sum(self.hessian, axes.T))
        return QuadraticModel(weighted_sum(self.gradient, axes.T), (hessian + hessian.T) / 2)

    def normalised(self) -> "QuadraticModel":
        """With entries of at most 1, whose squares neither overflow nor vanish."""
        size = jnp.maximum(jnp.max(jnp.abs(self.gradient)), jnp.max(jnp.abs(self.hessian)))
        return compute_once(jax.tree.map(lambda part: finite(part / size), self))


class Region(NamedTuple):
    """Coordinates z around a centre, in which the trust region is the unit ball."""

    centre: Array
    axes: Array  # x is centre + z @ axes
    inverse: Array

    @classmethod
    def around(cls, x: Array, reach: Array) -> "Region":
        identity = jnp.eye(len(x), dtype=x.dtype)
        return cls(x, identity * reach[None], identity * finite(1 / reach)[None])

    def points(self, z: Array) -> Array:
        return self.centre[None] + outer_sum(z.T, self.axes)

    def places(self, x: Array) -> Array:
        return outer_sum((x - self.centre[None]).T, self.inverse)

    @property
    def extent(self) -> Array:
        """About how far it reaches in each variable."""
        return jnp.max(jnp.abs(self.axes), axis=0)

    def reshaped(self, model: QuadraticModel, factor: Array) -> tuple["Region", QuadraticModel]:
        """Larger by `factor`, and narrower where the `model` curves most; and the model there.

        Step by step the Hessian's eigenvalues become alike in size, so that an ill-conditioned
        valley is as easy as a bowl. To first order, the volume follows `factor` alone.
        """
        (gradient, hessian), n = model.normalised(), len(self.centre)
        identity, squared = jnp.eye(n, dtype=hessian.dtype), outer_sum(hessian, hessian)
        total = jnp.sum(hessian**2)
        rate = finite(_RESHAPING / 2 / (total / n + _NEARLY_LINEAR * dot(gradient, gradient)))
        narrowing = compute_once((identity + rate * squared) / ((1 + rate * total / n) * factor))
        change = jax.vmap(solve_positive, (None, 0))(narrowing, identity)
        axes, inverse = outer_sum(change.T, self.axes), outer_sum(self.inverse.T, narrowing)
        return Region(self.centre, axes, inverse), model.along(change)

    def best_point(self, genes: Reals, model: QuadraticModel) -> Array:
        """Where the `model` is least, in the region and within the bounds.

        A damping shortens Newton's step until it fits. A variable that then passes a bound is held
        there by a stiff spring, and the others try again.
        """
        (gradient, hessian), x, dtype = model.normalised(), self.centre, self.centre.dtype
        extent, eps = self.extent, float(np.finfo(dtype).eps)
        normals = compute_once(finite(self.axes / extent[None]).T)
        identity, (least, most) = jnp.eye(len(x), dtype=dtype), _NEAR_THE_EDGE

        def turn(last: _Trial) -> _Trial:
            springs = jnp.where(last.held, eps**-0.5, 0).astype(dtype)
            matrix = hessian + last.damping * identity
            matrix += outer_sum(springs[:, None] * normals, normals)
            pull = weighted_sum(springs * finite((last.x - x) / extent), normals)
            z = compute_once(solve_positive(matrix, pull - gradient))
            length = jnp.sqrt(dot(z, z))
            is_long, is_short = ~(length < most), (length < least) & (last.damping > 0)
            low = jnp.where(is_long, last.damping, last.low)
            high = jnp.where(is_short, last.damping, last.high)
            guess = last.damping - (1 - length) * dot(gradient, -z) / length**2
            middle = jnp.maximum(jnp.sqrt(low * high), high / 30)
            damping = jnp.where((guess > low) & (guess < high), guess, middle)

            goal = x + weighted_sum(z / jnp.maximum(length, 1), self.axes)
            goal = jnp.where(last.held | ~(length < jnp.inf), last.x, goal)
            inside = genes.clip(goal)
            passes = (inside != goal) & ~is_long
            searching = _Trial(inside, last.held, damping, low, high, last.turns + 1)
            fits = searching._replace(turns=jnp.int32(_TURNS))
            holding = last._replace(x=inside, held=last.held | passes, turns=last.turns + 1)
            holding = holding._replace(low=jnp.zeros_like(low), high=first.high)
            return choose(jnp.any(passes), holding, choose(is_long | is_short, searching, fits))

        slope, zero = weighted_sum(gradient, self.inverse.T), jnp.zeros((), dtype)
        held = ((x == genes.lower) & (slope > 0)) | ((x == genes.upper) & (slope < 0))
        high = jnp.sqrt(dot(gradient, gradient)) + jnp.sqrt(jnp.sum(hessian**2))
        first = _Trial(x, held, zero, zero, high, jnp.int32(0))
        return repeat_while(lambda last: last.turns < _TURNS, turn, first, most=_TURNS).x


class _Trial(NamedTuple):
    x: Array
    held: Array  # on a bound
    damping: Array  # to try next
    low: Array  # one that is too little
    high: Array  # and one that is too much
    turns: Array
