"""The step that is best by a descent's model: within the bounds, or within constraints too."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms.newton.arrays import finite
from jaxevo.algorithms.newton.point import Point
from jaxevo.fast import choose, compute_once, outer_sum
from jaxevo.fast.control import repeat_while
from jaxevo.fast.linalg import row_sums, solve_positive, weighted_sum
from jaxevo.spaces import Reals

_PRICE = 1e3  # of breaking a constraint, where all gradients have the length 1
_TURNS = 24


class Footing(NamedTuple):
    """What a step is worked out from, beside the curvature."""

    genes: Reals
    here: Point
    before: Point
    multipliers: Array  # of the last step
    is_wanted: Array  # side by side, the runs that take no step come here too


class Proposal(NamedTuple):
    step: Array
    free: Array  # the variables whose curvature it will show
    multipliers: Array
    worth: Array  # to the objective, of a unit of each constraint's violation
    margins: Array  # by which it keeps each constraint


def bounded_step(at: Footing, diagonal: Array, solve: Callable[[Array], Array]) -> Proposal:
    """Newton's step in the free variables, while the others go to their bounds."""
    genes, x, gradient, none = at.genes, at.here.x, at.here.gradient, at.multipliers
    ahead = jnp.where(gradient > 0, genes.lower, genes.upper) - x
    held = (gradient != 0) & (jnp.abs(ahead) * diagonal <= jnp.abs(gradient))
    step = jnp.where(held, ahead, -solve(jnp.where(held, 0, gradient)))
    blocked = ((x == genes.lower) & (step < 0)) | ((x == genes.upper) & (step > 0))
    return Proposal(finite(jnp.where(blocked, 0, step)), ~(held | blocked), none, none, none)


def rounding_at(point: Point) -> Array:
    """A margin for each constraint, so that rounding cannot break it."""
    rounding = max(2 * float(np.finfo(point.x.dtype).eps), 1e-12)
    return finite(rounding * row_sums(jnp.abs(point.slopes[1:] * point.x[None])))


def radius_at(at: Footing) -> Array:
    """The most that a step may change each variable by."""
    last = jnp.max(finite(jnp.abs(at.here.x - at.before.x) / at.genes.width))
    return at.genes.width * jnp.where(last > 0, jnp.clip(100 * last, 1e-6, 1), 1)


def constrained_step(at: Footing, hessian: Array) -> Proposal:
    """The step that solves the elastic quadratic subproblem."""
    genes, point, margins, radius = at.genes, at.here, rounding_at(at.here), radius_at(at)
    n, m, excess = genes.size, len(margins), point.values[1:] + margins
    slopes = compute_once(point.slopes * radius[None])
    lengths = jnp.max(jnp.abs(slopes), axis=1)
    lengths = compute_once(jnp.where(lengths > 0, lengths, 1))
    slopes, sides = slopes / lengths[:, None], jnp.eye(n, dtype=genes.dtype)
    room = jnp.concatenate([genes.upper - point.x, point.x - genes.lower]) / jnp.tile(radius, 2)
    program = Quadratic(
        hessian * radius[:, None] * (radius / lengths[0])[None],
        slopes[0],
        jnp.concatenate([slopes[1:], sides, -sides]),
        # No step within the radius can change a constraint by over n.
        jnp.concatenate([jnp.clip(excess / lengths[1:], -2 * n, 2 * n), -jnp.fmin(room, 1)]),
        jnp.asarray(np.repeat([_PRICE, 10 * m * _PRICE], [m, 2 * n]), genes.dtype),
    )
    step, multipliers = compute_once(program).solution()
    step = genes.clip(point.x + finite(step) * radius) - point.x
    multipliers = finite(multipliers[:m] * lengths[0] / lengths[1:])
    return Proposal(step, jnp.ones(n, bool), multipliers, multipliers, margins)


class _Iterate(NamedTuple):
    step: Array
    multipliers: Array
    spare: Array  # price - multipliers
    slack: Array  # by which each constraint is kept
    breach: Array  # and by which it is broken

    @property
    def gap(self) -> Array:
        return jnp.mean(self.multipliers * self.slack + self.spare * self.breach) / 2


class Quadratic(NamedTuple):
    """Minimise d B d / 2 + g d + sum(price * max(0, c + A d)).

    Each constraint has a price in place of a wall, so that there is a solution even where their
    linear models contradict each other.
    """

    b: Array
    g: Array
    a: Array
    c: Array
    price: Array

    def solution(self) -> tuple[Array, Array]:
        """d and the multipliers, by a primal-dual interior-point method."""
        eps, ones = float(np.finfo(self.g.dtype).eps), jnp.ones_like(self.c)
        slack, breach = jnp.maximum(-self.c, 1), jnp.maximum(self.c, 0) / 8 + 1 / self.price
        first = _Iterate(jnp.zeros_like(self.g), ones, self.price - 1, slack, breach)

        def goes_on(carry: tuple[_Iterate, Array]) -> Array:
            return (carry[1] < _TURNS) & (carry[0].gap > eps**0.9)

        def turn(carry: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
            later = self._improved(carry[0])
            is_sound = jnp.isfinite(jnp.sum(later.step) + later.gap)
            return choose(is_sound, (later, carry[1] + 1), (carry[0], jnp.int32(_TURNS)))

        last = repeat_while(goes_on, turn, (first, jnp.int32(0)), most=_TURNS)[0]
        return last.step, last.multipliers

    def _improved(self, at: _Iterate) -> _Iterate:
        """A Newton step toward a tenth of the gap, that stops short of every boundary."""
        d, multipliers, spare, slack, breach = at
        goal = compute_once(at.gap / 10)
        # The last term keeps the matrix from growing singular; it does not move the solution.
        scaling = slack / multipliers + breach / spare + np.finfo(d.dtype).eps ** 0.7
        residual = self.c + row_sums(self.a * d[None]) + goal / multipliers - goal / spare
        scaling, residual = compute_once((scaling, residual))
        matrix = self.b + outer_sum(self.a / scaling[:, None], self.a)
        gradient = (
            self.g
            + weighted_sum(d, self.b)
            + weighted_sum(multipliers + residual / scaling, self.a)
        )
        move = -solve_positive(matrix, gradient)
        dual_move = compute_once((row_sums(self.a * move[None]) + residual) / scaling)
        change = _Iterate(
            move,
            dual_move,
            -dual_move,
            (goal - slack * dual_move) / multipliers - slack,
            (goal + breach * dual_move) / spare - breach,
        )
        falls = jnp.max(-jnp.stack(change[1:]) / jnp.stack(at[1:]))
        share = compute_once(jnp.minimum(1, 0.99 / lax.max(falls, jnp.full_like(falls, 0.5))))
        return jax.tree.map(lambda old, new: old + share * new, at, change)
