"""What a descent has learnt of the Hessian, by the BFGS update, in a form that suits its size.

Each has `fresh`, `updated`, a `proposal` for the next step, and `diagonal`, its estimate of the
Hessian's. A step `s` changed the gradient by `y`, where the old Hessian foresaw `foreseen`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve, solve_triangular

from jaxevo.algorithms.newton.arrays import dot
from jaxevo.algorithms.newton.interior import Solver
from jaxevo.algorithms.newton.large_step import large_step
from jaxevo.algorithms.newton.subproblem import Footing, Proposal, bounded_step, constrained_step
from jaxevo.fast import cholesky, compute_once, outer_sum
from jaxevo.fast.linalg import diagonal_of, product, weighted_sum

DENSE_UP_TO = 100  # variables
_PAIRS = 10
_FEW_CONSTRAINTS = 400  # up to which each step is solved afresh; an equality counts twice
_WHOLE_UP_TO = 400  # variables; a whole matrix learns more, but its factor costs n ** 3
_COMPACT_PAIRS = 20
_FIRST_LEEWAY = 1e6  # the factor by which a first guess at the curvature may be wrong
_HELD = 1e-6  # of the mean square of a step: a variable that moved less was at its bound
_MOST_FALL = 100  # of an element of a diagonal in one step


def _outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None]


def _diagonal_matrix(diagonal: Array) -> Array:
    return jnp.where(jnp.eye(len(diagonal), dtype=bool), diagonal[None], 0)


def _softening(s: Array, y: Array, foreseen: Array) -> Array:
    """A factor for the whole old Hessian, since BFGS is slow to correct one that is too large."""
    ratio = dot(s, y) / dot(s, foreseen)
    return jnp.where(ratio > 0, jnp.clip(ratio, 0.1, 1), 1)


def _damped(s: Array, y: Array, b_s: Array) -> Array:
    """Procedure 18.2, which keeps a Hessian positive where the Lagrangian is not convex."""
    s_b_s, s_y = dot(s, b_s), dot(s, y)
    theta = jnp.where(s_y >= 0.2 * s_b_s, 1, 0.8 * s_b_s / (s_b_s - s_y))
    return compute_once(theta * y + (1 - theta) * b_s)


def _new_matrix(matrix: Array, s: Array, y: Array, b_s: Array) -> Array:
    """The damped BFGS update of a Hessian."""
    r = _damped(s, y, b_s)
    old, new = compute_once((b_s * lax.rsqrt(dot(s, b_s)), r * lax.rsqrt(dot(s, r))))
    return matrix - _outer(old, old) + _outer(new, new)


def _factor(matrix: Array, extra: Array) -> Array:
    """With `extra` on the diagonal, and a little more so that rounding leaves it positive."""
    little = 4 * np.finfo(matrix.dtype).eps * diagonal_of(matrix)
    return cholesky(matrix + _diagonal_matrix(extra + little))


def _newest_first(new: Array, old: Array) -> Array:
    return jnp.concatenate([new[None], old[:-1]])


def _new_diagonal(diagonal: Array, s: Array, y: Array, foreseen: Array) -> Array:
    """The diagonal of the BFGS update of a Hessian."""
    kept = diagonal - foreseen * (foreseen / dot(s, foreseen))
    return jnp.where(kept > 0, jnp.minimum(kept, diagonal), 0) + y * (y / dot(s, y))


class Inverse(NamedTuple):
    """The inverse Hessian, for a problem with no constraints but its bounds."""

    matrix: Array
    diagonal: Array

    @classmethod
    def fresh(cls, diagonal: Array) -> "Inverse":
        return cls(_diagonal_matrix(jnp.where(diagonal > 0, 1 / diagonal, 0)), diagonal)

    def solve(self, gradient: Array) -> Array:
        return weighted_sum(gradient, self.matrix)

    def updated(self, s: Array, y: Array, foreseen: Array) -> "Inverse":
        softening = _softening(s, y, foreseen)
        h_y, r = self.solve(y) / softening, s / dot(s, y)
        half = compute_once(h_y - (s + dot(y, h_y) * r) / 2)
        matrix = self.matrix / softening - (_outer(r, half) + _outer(half, r))  # inverse BFGS
        return Inverse(matrix, _new_diagonal(softening * self.diagonal, s, y, softening * foreseen))

    def proposal(self, at: Footing) -> Proposal:
        return bounded_step(at, self.diagonal, self.solve)


class Limited(NamedTuple):
    """The last few steps in place of the matrix (L-BFGS), for many variables."""

    s: Array  # the newest first; zeros for those not yet made
    y: Array
    first: Array  # the diagonal that they update
    diagonal: Array

    @classmethod
    def fresh(cls, diagonal: Array) -> "Limited":
        none = jnp.zeros((_PAIRS, len(diagonal)), diagonal.dtype)
        return cls(none, none, jnp.where(diagonal > 0, 1 / diagonal, 0), diagonal)

    def solve(self, gradient: Array) -> Array:
        """Algorithm 7.4. Each pair is scaled so that s @ y is 1."""

        def back(q: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            alpha = dot(pair[0], q)
            return q - alpha * pair[1], alpha

        def forth(r: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
            s, y, alpha = step
            return r + (alpha - dot(y, r)) * s, None

        q, alphas = lax.scan(back, gradient, (self.s, self.y))
        return lax.scan(forth, self.first * q, (self.s, self.y, alphas), reverse=True)[0]

    def updated(self, s: Array, y: Array, foreseen: Array) -> "Limited":
        unit = lax.rsqrt(dot(s, y))
        s, y = unit * s, unit * y
        first = self.first / dot(y, self.first * y)  # the scaling of section 7.2
        s, y = _newest_first(s, self.s), _newest_first(y, self.y)
        return Limited(s, y, first, jnp.where(first > 0, 1 / first, 0))

    def proposal(self, at: Footing) -> Proposal:
        return bounded_step(at, self.diagonal, self.solve)


class Hessian(NamedTuple):
    """That of the Lagrangian, for a small problem with constraints."""

    matrix: Array

    @classmethod
    def fresh(cls, diagonal: Array) -> "Hessian":
        return cls(_diagonal_matrix(diagonal))

    @property
    def diagonal(self) -> Array:
        return diagonal_of(self.matrix)

    def updated(self, s: Array, y: Array, foreseen: Array) -> "Hessian":
        return Hessian(_new_matrix(self.matrix, s, y, weighted_sum(s, self.matrix)))

    def proposal(self, at: Footing) -> Proposal:
        return constrained_step(at, self.matrix)


class LargeHessian(NamedTuple):
    """That of the Lagrangian, for hundreds of variables or of constraints.

    There are too many directions to correct one by one, so each step scales it as a whole too.
    """

    matrix: Array
    leeway: Array  # the factor by which the next step may make it larger

    @classmethod
    def fresh(cls, diagonal: Array) -> "LargeHessian":
        return cls(_diagonal_matrix(diagonal), jnp.full((), _FIRST_LEEWAY, diagonal.dtype))

    @property
    def diagonal(self) -> Array:
        return diagonal_of(self.matrix)

    def updated(self, s: Array, y: Array, foreseen: Array) -> "LargeHessian":
        b_s = self.times(s)
        ratio = dot(s, y) / dot(s, b_s)
        scale = jnp.where(ratio > 0, jnp.clip(ratio, 0.1 / self.leeway, self.leeway), 1)
        matrix = _new_matrix(scale * self.matrix, s, y, scale * b_s)
        return LargeHessian(matrix, jnp.ones_like(self.leeway))

    def proposal(self, at: Footing) -> Proposal:
        return large_step(at, self)

    def times(self, vector: Array) -> Array:
        return product(self.matrix, vector)

    def in_units(self, units: Array) -> "LargeHessian":
        scaled = units[:, None] * self.matrix * units[None]
        return self._replace(matrix=jnp.where(jnp.eye(len(units), dtype=bool), 1, scaled))

    def solver(self, extra: Array, a: Array, scaling: Array) -> Solver:
        """In the space of the variables."""
        factor = _factor(self.matrix + outer_sum(a / scaling[:, None], a), extra)

        def solve(right: Array, residual: Array) -> tuple[Array, Array]:
            move = -cho_solve((factor.T, True), right + product(residual / scaling, a))
            return move, (product(a, move) + residual) / scaling

        return solve


class Compact(NamedTuple):
    """That of the Lagrangian from the last few steps, for many variables and few constraints.

    It is diag(first) + y.T @ y - lost.T @ lost, which is the compact form of BFGS (Byrd, Nocedal
    and Schnabel, 1994) with its middle matrix factored.
    """

    s: Array  # the newest first, and scaled so that s @ y is 1; zeros for those not yet made
    y: Array
    lost: Array
    first: Array

    @classmethod
    def fresh(cls, diagonal: Array) -> "Compact":
        none = jnp.zeros((_COMPACT_PAIRS, len(diagonal)), diagonal.dtype)
        return cls(none, none, none, diagonal)

    @property
    def diagonal(self) -> Array:
        whole = self.first + jnp.sum(self.y**2 - self.lost**2, axis=0)
        return jnp.maximum(whole, np.finfo(whole.dtype).eps * self.first)

    def updated(self, s: Array, y: Array, foreseen: Array) -> "Compact":
        y = _damped(s, y, self.times(s))
        unit = lax.rsqrt(dot(s, y))
        first = self._new_first(unit * s, unit * y)
        s, y = _newest_first(unit * s, self.s), _newest_first(unit * y, self.y)
        older, weighted = jnp.triu(product(s, y.T), 1), s * first[None]
        middle = product(weighted, s.T) + product(older, older.T)
        factor = _factor(middle, (diagonal_of(middle) == 0).astype(s.dtype))
        lost = solve_triangular(factor.T, weighted + product(older, y), lower=True)
        return Compact(s, y, lost, first)

    def _new_first(self, s: Array, y: Array) -> Array:
        """Scaled as in L-BFGS, and then updated, so that it learns each variable's scale."""
        moves = self.first * s**2
        y = jnp.where(moves > _HELD * jnp.mean(moves), y, 0)
        first = self.first * dot(y, jnp.where(self.first > 0, y / self.first, 0))
        return jnp.maximum(_new_diagonal(first, s, y, first * s), first / _MOST_FALL)

    def proposal(self, at: Footing) -> Proposal:
        return large_step(at, self)

    def times(self, vector: Array) -> Array:
        gained, lost = (product(product(rows, vector), rows) for rows in (self.y, self.lost))
        return self.first * vector + gained - lost

    def in_units(self, units: Array) -> "Compact":
        first = jnp.where(units > 0, units * self.first * units, 1)
        return self._replace(y=self.y * units[None], lost=self.lost * units[None], first=first)

    def solver(self, extra: Array, a: Array, scaling: Array) -> Solver:
        """In the space of the constraints and the pairs, by Woodbury's formula."""
        rows, ones = jnp.concatenate([a, self.y, self.lost]), jnp.ones(len(self.y), a.dtype)
        inverse = 1 / (self.first + extra)
        own = _diagonal_matrix(jnp.concatenate([scaling, ones, -ones]))
        factors = lu_factor(own + product(rows * inverse[None], rows.T))

        def solve(right: Array, residual: Array) -> tuple[Array, Array]:
            residual = jnp.pad(residual, (0, 2 * len(ones)))
            duals = lu_solve(factors, residual - product(rows, inverse * right))
            return -inverse * (right + product(duals, rows)), duals[: len(a)]

        return solve


Curvature = Inverse | Limited | Hessian | LargeHessian | Compact


def form_for(variables: int, constraints: int) -> type[Curvature]:
    if not constraints:
        return Inverse if variables <= DENSE_UP_TO else Limited
    if variables <= DENSE_UP_TO and constraints <= _FEW_CONSTRAINTS:
        return Hessian
    # With that many constraints, the whole matrix adds little to what they cost.
    return LargeHessian if variables <= max(_WHOLE_UP_TO, 2 * constraints) else Compact
