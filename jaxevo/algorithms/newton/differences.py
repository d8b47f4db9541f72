"""Gradients from values: by forward differences, or by central ones at twice the cost."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms.newton.arrays import finite
from jaxevo.algorithms.newton.point import Point
from jaxevo.algorithms.newton.resolution import Resolution
from jaxevo.fast import take
from jaxevo.fast.indexing import with_rows_from
from jaxevo.spaces import Reals

# Where gradients come from, in the order in which a descent tries them.
EXACT, WIDE, FORWARD, CENTRAL = range(4)

_LEAST_SPAN = 4  # of a step, in units of the resolution
_WIDEST = 0.03  # of the range


def _has_two_sides(source: Array) -> Array:
    return (source == WIDE) | (source == CENTRAL)


def both_sides(genes: Reals, x: Array, step: Array) -> Array:
    """Two moves of each variable: toward its farther bound, and back or else twice as far."""
    step = jnp.where(genes.upper - x >= x - genes.lower, step, -step)
    other = jnp.where(genes.clip(x - step) == x - step, -step, 2 * step)
    return genes.clip(x[None] + jnp.stack([step, other])) - x[None]


def _coarse_step(genes: Reals, resolution: Resolution, diagonal: Array, source: Array) -> Array:
    """The step that balances the measured noise against the curvature; 0 if there is no noise."""
    balanced = finite(2 * jnp.sqrt(resolution.noise / diagonal))
    step = jnp.where(balanced > 0, balanced, jnp.sqrt(resolution.share) * genes.width / 4)
    step = jnp.maximum(step, _LEAST_SPAN * resolution.share * genes.width)
    return jnp.minimum(step * jnp.where(source == CENTRAL, 4, 1), _WIDEST * genes.width)


class Probes(NamedTuple):
    """Points that each differ from one in a single variable: n on one side, then n on the other."""

    offsets: Array  # (2, n)
    values: Array  # a row for each probe, and room for a last block that reaches beyond them
    done: Array

    @classmethod
    def blank(cls, point: Point, block: int) -> "Probes":
        (count, n), dtype = point.slopes.shape, point.x.dtype
        return cls(jnp.zeros((2, n), dtype), jnp.zeros((2 * n + block, count), dtype), jnp.int32(0))

    def around(
        self,
        genes: Reals,
        point: Point,
        diagonal: Array,
        reach: Array,
        source: Array,
        resolution: Resolution,
    ) -> "Probes":
        """With steps that balance the rounding of the values against their `diagonal`."""
        x, eps = point.x, float(np.finfo(point.x.dtype).eps)
        size = jnp.abs(x) + reach / 64
        step = jnp.where(diagonal > 0, 2 * jnp.sqrt(point.noise / diagonal), eps**0.5 * size)
        step = jnp.clip(finite(step), eps**0.75 * size, 8 * eps**0.5 * size)
        step *= jnp.where(source == CENTRAL, eps ** (-1 / 8), 1)
        step = jnp.maximum(step, _coarse_step(genes, resolution, diagonal, source))
        step = jnp.where(source == WIDE, reach * 0.6, step)
        return self._replace(offsets=both_sides(genes, x, step), done=jnp.int32(0))

    def needed(self, source: Array) -> Array:
        return self.offsets.shape[1] * (1 + _has_two_sides(source).astype(np.int32))

    def points(self, x: Array, block: int, source: Array) -> tuple[Array, Array]:
        """The next `block` of them, and a mask of those that there are. Number -1 is `x`."""
        numbers, n = self.done + lax.iota(np.int32, block), len(x)
        offsets = take(self.offsets.ravel(), jnp.clip(numbers, 0, 2 * n - 1))
        moved = lax.iota(np.int32, n)[None] == jnp.where(numbers < n, numbers, numbers - n)[:, None]
        return x[None] + jnp.where(moved, offsets[:, None], 0), numbers < self.needed(source)

    def told(self, values: Array) -> "Probes":
        done = self.done + len(values)
        return self._replace(values=with_rows_from(self.values, self.done, values), done=done)

    def _secants(self, point: Point) -> tuple[Array, Array]:
        (a, b), n = self.offsets[:, None], len(point.x)
        rises = self.values.T - point.values[:, None]
        return rises[:, :n] / a, rises[:, n : 2 * n] / b

    def second_derivatives(self, point: Point) -> Array:
        """The objective's second derivatives, from both sides."""
        to_a, to_b = self._secants(point)
        return finite(2 * (to_a[0] - to_b[0]) / (self.offsets[0] - self.offsets[1]))

    def slopes(self, point: Point, diagonal: Array, source: Array) -> Array:
        """Of the parabola through three points, or through two with the objective's `diagonal`."""
        (a, b), (to_a, to_b) = self.offsets[:, None], self._secants(point)
        central = _has_two_sides(source)
        three = (b * to_a - a * to_b) / (b - a)
        two = (
            to_a if point.is_constrained else jnp.where(to_a == 0, 0, to_a - a * diagonal[None] / 2)
        )
        one_side = jnp.where(central & ~jnp.isfinite(two), to_b, two)
        return finite(jnp.where(central & jnp.isfinite(three), three, one_side))
