"""The problem near a point, to second order, and Newton steps on its optimality conditions.

Those are the conditions of Karush, Kuhn and Tucker: the Lagrangian is level in the free variables,
and the active constraints are zero. The unknowns are the variables, and then a multiplier for each
of `Model.rows`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxevo.engine.gradients.active_set import active_rows
from jaxevo.engine.gradients.curvature import Curvature
from jaxevo.engine.gradients.problem import Bounds, Expansion
from jaxevo.fast.linalg import product

_NEAR_A_BOUND = 0.01  # of a variable's scale
_NEAR_A_CONSTRAINT = 0.1
_INSIDE = 8  # roundings by which a step stays inside a constraint, so that its point is feasible


class Active(NamedTuple):
    """What holds a point back."""

    at_lower: Array
    at_upper: Array
    constraints: Array
    is_known: Array

    @classmethod
    def of_bounds(cls, seen: Expansion, bounds: Bounds) -> "Active":
        """Those that a step down the gradient alone would cross."""
        lower, upper, scale, whole = bounds
        second = jnp.maximum(jnp.diagonal(seen.hessian), 0)

        def held(room: Array, push: Array) -> Array:
            crosses = (room == 0) | ((room <= _NEAR_A_BOUND * scale) & (room * second <= push))
            return ~whole & (push > 0) & crosses

        below, above = held(seen.x - lower, seen.gradient), held(upper - seen.x, -seen.gradient)
        return cls(below, above, jnp.zeros(0, bool), jnp.array(True))

    @classmethod
    def of_constraints(cls, seen: Expansion, bounds: Bounds, is_equality: np.ndarray) -> "Active":
        """Those that such a step ends on, when it must keep to all. At a minimum it is exact."""
        x, (lower, upper, scale, whole), count = seen.x, bounds, len(is_equality)
        is_fixed = whole | (lower == upper)
        # The equalities' part of the gradient changes no step, and would only add its rounding.
        gradient = seen.gradient - product(seen.multipliers * ~is_equality, seen.jacobian)
        farthest = jnp.minimum(_NEAR_A_CONSTRAINT * scale, 2 * bounds.lengths(x))
        # What is left of the slopes sets the step, though the constraints take up most of them.
        slopes = jnp.abs(seen.gradient) + np.finfo(x.dtype).eps ** 0.25 * _pushes(seen)
        units = _units(jnp.diagonal(seen.hessian), slopes / farthest, scale)
        side = jnp.where(x - lower <= upper - x, -1, 1)  # of each variable's nearer bound
        active, is_known = active_rows(
            jnp.where(is_fixed, 0, -gradient * units),
            jnp.where(is_fixed, 0, jnp.concatenate([seen.jacobian, jnp.diag(side)]) * units),
            jnp.append(_aimed(seen, bounds, is_equality), -jnp.minimum(x - lower, upper - x)),
            np.append(is_equality, np.zeros(len(x), bool)),
            jnp.append(rounding_of_excess(seen, bounds), jnp.zeros_like(x)),
        )
        below, above = active[count:] & (side < 0), active[count:] & (side > 0)
        return cls(below, above, active[:count], is_known)

    def with_equal_bounds(self, seen: Expansion, bounds: Bounds) -> "Active":
        """A variable between those is held by the one that it pushes against."""
        is_pinned, goes_up = (bounds.lower == bounds.upper) & ~bounds.whole, seen.gradient < 0
        below = jnp.where(is_pinned, ~goes_up, self.at_lower)
        return self._replace(at_lower=below, at_upper=jnp.where(is_pinned, goes_up, self.at_upper))


class Model(NamedTuple):
    seen: Expansion
    active: Active
    free: Array
    rows: Array  # the active constraints' numbers, and then others up to a fixed count
    margins: Array  # what is added to each of their values, so as to stay inside
    curvature: Curvature

    @classmethod
    def at(cls, seen: Expansion, bounds: Bounds, is_equality: np.ndarray) -> "Model":
        if len(is_equality):
            active = Active.of_constraints(seen, bounds, is_equality)
        else:
            active = Active.of_bounds(seen, bounds)
        active = active.with_equal_bounds(seen, bounds)
        free = ~(active.at_lower | active.at_upper | bounds.whole)
        rows = jnp.argsort(~active.constraints, stable=True)[: len(free)]
        margins = (_aimed(seen, bounds, is_equality) - seen.excess)[rows]
        # A variable that the Lagrangian is linear in takes its unit from the slopes that cancel.
        span = jnp.minimum(bounds.scale, 8 * bounds.lengths(seen.x))
        linear = _pushes(seen) / (100 * span) if len(rows) else 0 * span
        units = jnp.where(free, _units(jnp.diagonal(seen.hessian), linear, bounds.scale), 1)
        hessian = jnp.where(free[:, None] & free, seen.hessian, 0)
        normals = jnp.where(active.constraints[rows, None] & free, seen.jacobian[rows], 0)
        return cls(seen, active, free, rows, margins, Curvature.of(hessian, free, units, normals))

    @classmethod
    def blank(cls, x: Array, count: int) -> "Model":
        """One that knows nothing, and whose step stays at `x`; for `count` constraints."""
        bounds, excess = Bounds(x, x, x, x > 0), jnp.zeros(count, x.dtype)
        seen = Expansion(x, excess, x[0], excess, x, jnp.outer(excess, x), jnp.outer(x, x))
        shapes = jax.eval_shape(lambda: cls.at(seen, bounds, np.zeros(count, bool)))
        model = jax.tree.map(jnp.zeros_like, shapes)
        return model._replace(seen=model.seen._replace(x=x))

    @property
    def x(self) -> Array:
        return self.seen.x

    @property
    def is_used(self) -> Array:
        """Which of `rows` are active."""
        return self.active.constraints[self.rows]

    @property
    def unknowns(self) -> Array:
        return jnp.append(self.x, jnp.where(self.is_used, self.seen.multipliers[self.rows], 0))

    def point_of(self, unknowns: Array, bounds: Bounds) -> tuple[Array, Array]:
        """The variables, finite and inside their bounds, and a multiplier for every constraint."""
        unknowns = jnp.where(jnp.isfinite(unknowns), unknowns, self.unknowns)
        x, multipliers = jnp.split(unknowns, [len(self.x)])
        spread = jnp.zeros_like(self.seen.multipliers).at[self.rows].set(multipliers)
        return jnp.clip(x, bounds.lower, bounds.upper), spread

    def residual_of(self, gradient: Array, excess: Array) -> Array:
        """What the conditions want to be zero."""
        aimed = jnp.where(self.is_used, excess[self.rows] + self.margins, 0)
        return jnp.append(jnp.where(self.free, gradient, 0), aimed)

    @property
    def residual(self) -> Array:
        """At `unknowns`, where constraints that have ceased to be active no longer push."""
        seen = self.seen
        stale = jnp.where(self.active.constraints, 0, seen.multipliers)
        return self.residual_of(seen.gradient - product(stale, seen.jacobian), seen.excess)

    def matrix_of(self, seen: Expansion) -> Array:
        """The residual's Jacobian."""
        hessian = jnp.where(self.free[:, None] & self.free, seen.hessian, 0)
        normals = jnp.where(self.is_used[:, None] & self.free, seen.jacobian[self.rows], 0)
        corner = jnp.zeros((len(normals),) * 2, hessian.dtype)
        return jnp.block([[hessian, normals.T], [normals, corner]])

    def solve(self, residual: Array) -> Array:
        """The move of the unknowns, shortest in the variables, that changes the residual so."""
        root, flat, across, *_ = self.curvature
        slope, excess = jnp.split(residual, [len(self.x)])
        hessian = jnp.where(self.free[:, None] & self.free, self.seen.hessian, 0)
        move = product(across, excess)
        move += product(root, product(root.T, slope - product(hessian, move)))
        move -= product(flat, move)
        return jnp.concatenate([move, product(across.T, slope - product(hessian, move))])

    @property
    def newton(self) -> Array:
        return -self.solve(self.residual)

    @property
    def gain(self) -> Array:
        """Twice what Newton's step would change the Lagrangian by."""
        return jnp.abs(jnp.sum(self.newton * self.residual))

    def on_bounds(self, bounds: Bounds, elsewhere: ArrayLike) -> Array:
        """The `bounds` of the variables that are held by them."""
        below, above, *_ = self.active
        return jnp.where(below, bounds.lower, jnp.where(above, bounds.upper, elsewhere))

    def stepped(self, share: Array, bounds: Bounds) -> tuple[Array, Array]:
        """The point that a `share` of Newton's step leads to. The multipliers go all the way."""
        goal, multipliers = jnp.split(self.unknowns + self.newton, [len(self.x)])
        goal = self.on_bounds(bounds, goal)
        x = jnp.where(share == 1, goal, self.x + share * (goal - self.x))
        return self.point_of(jnp.append(x, multipliers), bounds)

    def is_improved_by(self, trial: "Model", bounds: Bounds, slack: Array) -> Array:
        """Values place a minimum to half the digits, and slopes to all; `slack` is a value's."""
        old, new = self.seen.cost, trial.seen.cost
        terms = jnp.abs(old) + jnp.sum(self.second_derivatives * self.x**2)
        level = new <= old + 16 * np.finfo(old.dtype).eps * terms + slack
        lands = jnp.any(self.on_bounds(bounds, self.x) != self.x)
        # A good step along a curved constraint may raise both the cost and the violation.
        is_constrained = jnp.any(self.is_used | trial.is_used) & jnp.isfinite(trial.gain + new)
        return (level & (lands | (trial.gain <= self.gain))) | (new < old) | is_constrained

    @property
    def second_derivatives(self) -> Array:
        """Their sizes, in each free variable alone."""
        return jnp.where(self.free, jnp.abs(jnp.diagonal(self.seen.hessian)), 0)


def cost_gradient(seen: Expansion) -> Array:
    return seen.gradient - product(seen.multipliers, seen.jacobian)


def rounding_of_excess(seen: Expansion, bounds: Bounds) -> Array:
    eps = np.finfo(seen.x.dtype).eps
    return eps * product(jnp.abs(jnp.where(bounds.whole, 0, seen.jacobian)), bounds.lengths(seen.x))


def _aimed(seen: Expansion, bounds: Bounds, is_equality: np.ndarray) -> Array:
    """The excess, with each inequality moved inward by a little."""
    return seen.excess + jnp.where(is_equality, 0, _INSIDE * rounding_of_excess(seen, bounds))


def _pushes(seen: Expansion) -> Array:
    """The size of the slopes that make up each variable's gradient."""
    of_constraints = product(jnp.abs(seen.multipliers), jnp.abs(seen.jacobian))
    return jnp.abs(cost_gradient(seen)) + of_constraints


def _units(second: Array, more: Array, scale: Array) -> Array:
    """Those in which the `second` derivatives, with a little `more`, are 1."""
    total = jnp.where(jnp.isfinite(second), jnp.abs(second), 0) + jnp.nan_to_num(more, posinf=0)
    return jnp.where(total > 0, total**-0.5, scale)
