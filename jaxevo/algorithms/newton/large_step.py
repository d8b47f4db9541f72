"""The step of a descent with many variables or many constraints."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms.newton.arrays import finite
from jaxevo.algorithms.newton.interior import Matrix, Program
from jaxevo.algorithms.newton.point import Point
from jaxevo.algorithms.newton.subproblem import Footing, Proposal, radius_at, rounding_at
from jaxevo.fast import index_of_min, take
from jaxevo.fast.linalg import product

_PRICE = 1e3  # of breaking a constraint, over the length of the objective's gradient
_OPPOSITE = 1e-2  # the sum of two gradients over their size, which differences leave above 0
_WIDEST_MARGIN = 1e-3  # of the space, so that one wild step cannot wall off the next
_ROOM_IN_A_BAND = 0.1  # the share of an equality's tolerance that its margins leave open


def _unlike(a: Array, b: Array) -> Array:
    """For each pair of rows, 0 if they are opposite, and at most 1."""
    return finite(jnp.sum(jnp.abs(a + b), axis=1) / jnp.sum(jnp.abs(a) + jnp.abs(b), axis=1))


def _equalities(slopes: Array) -> Array:
    """The likeliest number of them, for which the first and the last both have opposite walls.

    The last alone would not do, since an inequality or another equality may share its gradient.
    """
    count = len(slopes)
    numbers = lax.iota(np.int32, max(count // 2, 1)) + 1
    upper, lower = (jnp.maximum(count - walls * numbers, 0) for walls in (2, 1))
    first = _unlike(take(slopes, upper), take(slopes, lower))
    last = _unlike(take(slopes, jnp.maximum(lower - 1, 0)), slopes[-1:])
    return len(numbers) - index_of_min((first + last)[::-1])


def _twins(slopes: Array) -> Array:
    """For each wall of an equality, the number of the other; for any other constraint, its own.

    The last constraints are the upper walls of all equalities, and then their lower walls.
    """
    count, rows = len(slopes), lax.iota(np.int32, len(slopes))
    equalities = _equalities(slopes)
    twins = jnp.where(rows < count - equalities, rows + equalities, rows - equalities)
    twins = jnp.where(rows < count - 2 * equalities, rows, twins % count)
    unlike = jnp.sum(jnp.abs(slopes + take(slopes, twins)), axis=1)
    return jnp.where(unlike < _OPPOSITE * jnp.sum(jnp.abs(slopes), axis=1), twins, rows)


def _margins(at: Footing, twins: Array) -> Array:
    """Twice what each constraint's curvature added to it in the last step, and its rounding.

    Steps along a curved wall would otherwise all end outside, until the descent has converged.
    """
    here, before, excess = at.here, at.before, at.here.values[1:]
    curved = finite(product(here.slopes[1:] - before.slopes[1:], here.x - before.x))
    widest = _WIDEST_MARGIN * jnp.linalg.norm(here.slopes[1:] * at.genes.width[None], axis=1)
    margins = rounding_at(here) + jnp.clip(curved, 0, widest)
    tolerance = jnp.maximum(-(excess + take(excess, twins)) / 2, 0)
    is_alone = twins == lax.iota(np.int32, len(twins))
    return finite(
        jnp.where(is_alone, margins, jnp.minimum(margins, (1 - _ROOM_IN_A_BAND) * tolerance))
    )


def _solution(at: Footing, hessian: Matrix, here: Point) -> tuple[Array, Array]:
    """The step and its multipliers, by a `Program` in the units that the Hessian suggests."""
    genes, radius = at.genes, radius_at(at)
    moves = (radius > 0) & (hessian.diagonal > 0)
    units = jnp.where(moves, lax.rsqrt(hessian.diagonal), 0)
    above, below = (
        jnp.where(moves, jnp.minimum(room, radius) / units, jnp.inf)
        for room in (genes.upper - here.x, here.x - genes.lower)
    )
    slopes = here.slopes * units[None]
    lengths = jnp.linalg.norm(slopes[1:], axis=1)
    has_slope, lengths = lengths > 0, jnp.where(lengths > 0, lengths, 1)
    most = 2 * product(jnp.abs(here.slopes[1:]), radius)  # more than any step can change it by
    c = jnp.where(has_slope, jnp.minimum(here.values[1:], most) / lengths, -jnp.inf)
    price = _PRICE * jnp.linalg.norm(slopes[0]) + 10 * jnp.maximum(jnp.max(c), 0)
    a = slopes[1:] / lengths[:, None]
    program = Program(hessian.in_units(units), slopes[0], a, c, above, below, price)
    step, multipliers = program.solution(at.multipliers * lengths, at.is_wanted)
    step = genes.clip(here.x + finite(step) * units) - here.x
    return step, finite(jnp.where(has_slope, multipliers / lengths, 0))


def large_step(at: Footing, hessian: Matrix) -> Proposal:
    """The step that solves the elastic quadratic subproblem."""
    twins = _twins(at.here.slopes[1:])
    margins = _margins(at, twins)
    narrowed = at.here._replace(values=at.here.values + jnp.pad(margins, (1, 0)))
    step, multipliers = _solution(at, hessian, narrowed)
    # Both walls of a narrow band push, and only the difference means anything.
    is_alone = twins == lax.iota(np.int32, len(twins))
    multipliers = jnp.maximum(multipliers - jnp.where(is_alone, 0, take(multipliers, twins)), 0)
    worth = jnp.maximum(multipliers, take(multipliers, twins))
    return Proposal(step, jnp.ones(len(step), bool), multipliers, worth, margins)
