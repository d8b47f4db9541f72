"""Whether the implicit function theorem holds at a point, and whether the envelope theorem does.

Each check is made for each variable, against the rounding that its own terms would cause, so
neither the units nor a steep neighbour can hide a fault.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.engine.gradients.model import Model, cost_gradient, rounding_of_excess
from jaxevo.engine.gradients.problem import Bounds, Expansion, FlatProblem
from jaxevo.fast.control import update_in_place_if
from jaxevo.fast.linalg import product
from jaxevo.types import PyTree

_ROUNDINGS = 128  # how far a long computation's rounding may build up
_TOLERANCE = 0.02  # the share by which the model may be off, at twice the distance that matters
_NO_KINK = 0.35  # that share is at most 0.24 at a flat minimum, and at least 0.5 at a kink
_CLOSE = 0.01  # of a variable's length
_SOLVED_TO = 1e-3  # likewise: a solver's value and its gradient may disagree by such a move
_ALONG_A_VALLEY = 0.05  # of a variable's scale
_BACK_TO_THE_FLOOR, _ON_THE_FLOOR = 20, 8  # steps


class Smoothness(NamedTuple):
    is_stationary: Array  # so `fun` has a derivative
    is_smooth: Array  # so `x` has one too


class Certificate(NamedTuple):
    """The checks of one model. Some need the problem's expansion at each of `probes`."""

    problem: FlatProblem
    model: Model
    bounds: Bounds
    equality_tolerance: Array

    @property
    def _eps(self) -> np.floating:
        return np.finfo(self.model.x.dtype).eps

    @property
    def _lengths(self) -> Array:
        return self.bounds.lengths(self.model.x)

    @property
    def _excess_noise(self) -> Array:
        return _ROUNDINGS * rounding_of_excess(self.model.seen, self.bounds)

    @property
    def _residual_noise(self) -> Array:
        model, second = self.model, self.model.second_derivatives
        sizes = jnp.append(self._lengths, jnp.abs(model.unknowns[len(second) :]))
        # The residuals of a fit, whose squares make up the value, cancel in its gradient.
        fit = jnp.minimum(
            jnp.sqrt(jnp.abs(model.seen.cost)) * jnp.sqrt(second), second * self.bounds.scale
        )
        terms = product(jnp.abs(model.matrix_of(model.seen)), sizes).at[: len(second)].add(fit)
        return _ROUNDINGS * self._eps * terms

    @property
    def solver_noise(self) -> Array:
        """By how much a value may be off, beyond rounding, because a solver made it."""
        bowl = jnp.sum(self.model.second_derivatives * (_SOLVED_TO * self._lengths) ** 2)
        return bowl if self.problem.is_solver else jnp.zeros_like(bowl)

    @property
    def value_noise(self) -> Array:
        """By how much two values near the model may differ with no cause."""
        rounding = _ROUNDINGS * self._eps * jnp.abs(self.model.seen.cost)
        slopes = jnp.sum(self._residual_noise[: len(self._lengths)] * self._lengths)
        return rounding + slopes + self.solver_noise

    @property
    def _tangent(self) -> Array:
        """A short move in no special direction, among those that the constraints leave open."""
        root, flat, *_ = self.model.curvature
        uneven, lengths = _uneven(self.model.x), self._lengths
        ways = jnp.stack([product(root, product(root.T, uneven / lengths)), product(flat, uneven)])
        sizes = jnp.max(jnp.abs(ways) / lengths, axis=1, keepdims=True)
        return self._eps ** (1 / 3) * jnp.sum(jnp.where(sizes > 0, ways / sizes, 0), axis=0)

    @property
    def probes(self) -> Array:
        """Unknowns on either side, beyond Newton's step and rounding; then along `_tangent`."""
        model, eps = self.model, self._eps
        here, newton, spare = model.unknowns, model.newton, (0, len(model.rows))
        rounding = 4 * eps * (jnp.abs(here) + jnp.pad(eps * self.bounds.scale, spare))
        rounding *= jnp.where(newton < 0, -1, 1) * _uneven(here)
        reach = (2 * newton + rounding) * jnp.append(model.free, model.is_used)
        return here + jnp.stack([reach, -reach, jnp.pad(self._tangent, spare)])

    def at_a_probe(self, number: Array, seen: Expansion) -> Smoothness:
        beside = self._is_foreseen(seen)
        if not len(self.model.rows):
            return beside
        is_whole = self._follows_every_equality
        along = Smoothness(is_whole, is_whole & self._keeps_redundant_constraints(seen))
        return Smoothness(*jnp.where(number < 2, jnp.array(beside), jnp.array(along)))

    def smoothness(self, at_probes: Smoothness) -> Smoothness:
        model, bounds, size = self.model, self.bounds, len(self.model.x)
        # A slope that no move inside the bounds answers is a kink, or is far from any minimum.
        step = jnp.clip(model.newton[:size], bounds.lower - model.x, bounds.upper - model.x)
        move = model.newton.at[:size].set(step * model.free)
        unanswered = model.residual + product(model.matrix_of(model.seen), move)
        is_level = jnp.all(jnp.abs(unanswered) <= self._residual_noise)
        on_its_bounds = jnp.all(model.on_bounds(bounds, model.x) == model.x)
        is_minimum = is_level & on_its_bounds & self._is_feasible & model.curvature.curves_up
        is_minimum &= jnp.isfinite(model.seen.cost) & model.active.is_known

        is_close = jnp.all(jnp.abs(step) <= _CLOSE * self._lengths)
        is_close |= model.gain <= self.value_noise
        is_flat = jnp.any(model.curvature.flat != 0)
        floor_is_level = update_in_place_if(is_flat, lambda _: self._is_a_valley(), ~is_flat)
        is_smooth = is_minimum & model.curvature.is_clear & floor_is_level
        is_smooth &= jnp.all(at_probes.is_smooth) & (is_close | ~jnp.any(model.is_used))
        is_stationary = is_minimum & is_close & jnp.all(at_probes.is_stationary)
        return Smoothness(is_stationary | is_smooth, is_smooth)

    @property
    def _is_feasible(self) -> Array:
        excess, noise = self.model.seen.excess, self._excess_noise
        is_near_zero = jnp.abs(excess) <= jnp.maximum(noise, self.equality_tolerance)
        return jnp.all(jnp.where(self.problem.is_equality, is_near_zero, excess <= noise))

    def _is_foreseen(self, seen: Expansion) -> Smoothness:
        """Whether the value, the residual and its Jacobian there are what the model foresees."""
        model, size = self.model, len(seen.x)
        move = jnp.append(seen.x, seen.multipliers[model.rows]) - model.unknowns
        matrix, there = model.matrix_of(model.seen), model.matrix_of(seen)

        # The trapezoid rule, here and below.
        slope = jnp.where(model.free, cost_gradient(model.seen) + cost_gradient(seen), 0) / 2
        jump = jnp.abs(seen.cost - model.seen.cost - jnp.sum(slope * move[:size]))

        residual = model.residual_of(seen.gradient, seen.excess)
        surprise = residual - model.residual - product(matrix + there, move) / 2
        surprise -= jnp.clip(surprise, -self._residual_noise, self._residual_noise)
        surprise = surprise.at[size:].set(0)  # a constraint's kink shows in the gradient
        shift = jnp.abs(model.solve(surprise))
        has_no_curvature = jnp.diagonal(matrix) == 0
        is_sound = jnp.all(jnp.isfinite(residual)) & ~jnp.any(has_no_curvature & (surprise != 0))

        root, _, across, *_ = model.curvature
        of_hessian = product(root.T, product((there - matrix)[:size, :size], root))
        sizes = jnp.where(model.is_used, self._excess_noise[model.rows], 1)  # each has its units
        of_normals = product((there - matrix)[size:, :size], across) * (sizes / sizes[:, None])
        changes = (jnp.linalg.norm(each, axis=1) for each in (of_hessian, of_normals))
        is_not_flat = jnp.all(jnp.concatenate(list(changes)) <= _TOLERANCE)

        def holds(tolerance: float, gains: int) -> Array:
            no_jump = jump <= self.value_noise + gains * model.gain
            return is_sound & no_jump & ~jnp.any(shift > tolerance * jnp.abs(move))

        return Smoothness(holds(_NO_KINK, 2), holds(_TOLERANCE, 1) & is_not_flat)

    def _is_level_along_the_tangent(self, normals: Array) -> Array:
        """For each of them, as for one that only repeats the active constraints."""
        sizes = product(jnp.abs(normals), self._lengths)
        return jnp.abs(product(normals, self._tangent)) <= self._eps ** (1 / 2 + 1 / 3) * sizes

    @property
    def _follows_every_equality(self) -> Array:
        """Beside a very steep variable, an independent one may have passed for redundant."""
        model = self.model
        is_level = self._is_level_along_the_tangent(jnp.where(model.free, model.seen.jacobian, 0))
        return jnp.all(is_level | model.active.constraints | ~self.problem.is_equality)

    def _keeps_redundant_constraints(self, seen: Expansion) -> Array:
        """Whether a move that follows the active constraints keeps those that only repeat them.

        Two constraints may touch and curve apart, and then only the tighter one is the right one.
        """
        model, (lower, upper, *_), way = self.model, self.bounds, self._tangent
        x, unit = model.x, jnp.diag(model.free).astype(way.dtype)
        normals = jnp.concatenate([jnp.where(model.free, model.seen.jacobian, 0), unit, -unit])
        excess = jnp.concatenate([model.seen.excess, x - upper, lower - x])
        is_equality = np.pad(self.problem.is_equality, (0, 2 * len(x)))

        turned = jnp.where(model.free, seen.jacobian - model.seen.jacobian, 0)
        curving = jnp.pad(product(turned, way), (0, 2 * len(x)))
        back = -product(model.curvature.across, jnp.where(model.is_used, curving[model.rows], 0))
        drift = curving + product(normals, back)
        drift = jnp.where(is_equality, jnp.abs(drift), drift)

        eps, sizes = self._eps, product(jnp.abs(normals), self._lengths)
        touches = is_equality | (excess >= -_ROUNDINGS * eps * sizes)
        repeats = touches & self._is_level_along_the_tangent(normals)
        noise = product(jnp.abs(normals), eps**0.5 * jnp.abs(way) + _TOLERANCE * jnp.abs(back))
        noise += _ROUNDINGS * eps * sizes * jnp.max(jnp.abs(back) / self._lengths)
        return ~jnp.any(repeats & (drift > noise))

    def _is_a_valley(self) -> Array:
        """Whether the directions with no curvature stay level, unlike those of a flat minimum."""
        model = self.model
        scale = jnp.where(model.free, self.bounds.scale, 1)
        way = product(model.curvature.flat, scale * _uneven(model.x))
        way *= _ALONG_A_VALLEY / jnp.max(jnp.abs(way) / scale)

        def is_level(way: Array) -> Array:
            x, residual, floors = self._to_the_floor(model.x + way)
            went_far = jnp.max(jnp.abs(x - model.x) / scale) >= _ALONG_A_VALLEY / 2
            there = self._replace(model=model._replace(seen=model.seen._replace(x=x)))
            is_floor = jnp.all(jnp.abs(residual[-1]) <= there._residual_noise / 4)
            # Beside a stiff penalty, a real slope is far below what rounding might cause. But the
            # penalty's rounding lies across the valley, so along it the true noise is measured.
            start = _floor(
                model, model.unknowns, model.seen.cost, model.seen.excess, model.residual
            )
            no_rise = _is_noise(floors - start, 8 * self._eps * jnp.abs(start))
            pushes = product(jnp.abs(model.seen.multipliers), jnp.abs(model.seen.jacobian))
            cancelled = 8 * self._eps * product(pushes, jnp.abs(way))
            no_slope = _is_noise(product(residual[:, : len(x)], way), cancelled)
            return went_far & is_floor & no_rise & no_slope

        return jnp.any(lax.map(is_level, jnp.stack([way, -way])))

    def _to_the_floor(self, x: Array) -> tuple[Array, Array, Array]:
        """A valley may curve. Its floor near `x`; the residuals and heights a few ulps around."""
        model, bounds, size = self.model, self.bounds, len(x)

        def step(unknowns: Array, number: Array) -> PyTree:
            jitter = 4 * self._eps * bounds.lengths(unknowns[:size]) * model.free
            unknowns = unknowns.at[:size].add(jitter * jnp.cos(97 * number * _uneven(x)))
            point, multipliers = model.point_of(unknowns, bounds)
            gradient, (cost, excess) = self.problem.slope(point, multipliers)
            unknowns, residual = unknowns.at[:size].set(point), model.residual_of(gradient, excess)
            floor = _floor(model, unknowns, cost, excess, residual)
            return unknowns - model.solve(residual), (residual, floor)

        numbers = jnp.arange(_BACK_TO_THE_FLOOR + _ON_THE_FLOOR, dtype=x.dtype)
        end, (residuals, floors) = lax.scan(step, model.unknowns.at[:size].set(x), numbers)
        return end[:size], residuals[-_ON_THE_FLOOR:], floors[-_ON_THE_FLOOR:]


def _uneven(x: Array) -> Array:
    """Numbers from 0.5 to 1 that no simple sum of variables cancels."""
    return jnp.asarray(0.5 + np.sqrt(np.arange(len(x)) + np.pi) * np.e**2 % 0.5, x.dtype)


def _floor(model: Model, unknowns: Array, cost: Array, excess: Array, residual: Array) -> Array:
    """The Lagrangian after Newton's step, which takes out what lies across a valley."""
    aimed = model.residual_of(model.x, excess)[len(model.x) :]
    lagrangian = cost + jnp.sum(unknowns[len(model.x) :] * aimed)
    return lagrangian - jnp.sum(residual * model.solve(residual)) / 2


def _is_noise(samples: Array, more: Array) -> Array:
    return jnp.abs(jnp.mean(samples)) <= 8 * jnp.ptp(samples) + more
