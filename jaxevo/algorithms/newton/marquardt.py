"""One descent on a sum of squares, as ask and tell: Levenberg and Marquardt's method, section 10.3.

The residuals r and their Jacobian J give the model |r + J s|^2 of the cost after a step s. A
damping term keeps the step where the model holds, and follows how well the last one was foreseen
(Nielsen, 1999).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms.base import Batch
from jaxevo.algorithms.breeding import alone
from jaxevo.algorithms.newton.curvature import dot
from jaxevo.algorithms.newton.point import finite
from jaxevo.fast import choose, compute_once, outer_sum, take, update_if
from jaxevo.fast.linalg import diagonal_of, solve_positive, weighted_sum
from jaxevo.spaces import Reals

TRYING, PROBING, STEPPING, OVER = range(4)

_FIRST_DAMPING = 0.1
_TOWARD_A_BOUND = 0.8  # of the way in one step; on it, a height of 0 would hide its whole peak
_AT_A_BOUND = 1e-2  # of the reach, from where a step may land on it
_CLOSING_IN = 0.05  # of the way to the incumbent, which a step must gain
_PATIENCE = 2  # steps in a row that do not
_SAME_BASIN = 1e-4  # of the cost
_FELT = 0.01  # of the residuals: the most that a difference is to change them by


class Normal(NamedTuple):
    """The normal equations, `matrix @ s == -right`."""

    matrix: Array  # J^T J
    right: Array  # J^T r

    @classmethod
    def of(cls, jacobian: Array, residuals: Array) -> "Normal":
        jacobian = compute_once(finite(jacobian))
        return cls(outer_sum(jacobian, jacobian), weighted_sum(residuals, jacobian))

    @classmethod
    def blank(cls, x: Array) -> "Normal":
        return cls(jnp.zeros((len(x),) * 2, x.dtype), jnp.zeros_like(x))


class Residuals(NamedTuple):
    """What `Batch.values` is in a fit."""

    rows: Array  # for each slot
    normal: Normal | None = None  # at the first slot, in place of `Batch.gradient`


class _Differences(NamedTuple):
    """Forward ones, for a Jacobian that cannot be had exactly."""

    residuals: Array  # at the point itself
    offsets: Array
    columns: Array  # of the Jacobian, as rows
    done: Array

    def around(self, genes: Reals, x: Array, step: Array, residuals: Array) -> "_Differences":
        step = jnp.where(genes.upper - x >= x - genes.lower, step, -step)
        return _Differences(residuals, genes.clip(x + step) - x, self.columns, jnp.int32(0))

    def points(self, x: Array, block: int) -> tuple[Array, Array]:
        numbers = self.done + lax.iota(np.int32, block)
        moved = lax.iota(np.int32, len(x))[None] == numbers[:, None]
        return x[None] + jnp.where(moved, self.offsets[None], 0), numbers < len(x)

    def told(self, rows: Array) -> "_Differences":
        slots = lax.iota(np.int32, len(self.offsets)) - self.done
        rises = take(rows, jnp.clip(slots, 0, len(rows) - 1)) - self.residuals[None]
        columns = jnp.where((slots >= 0)[:, None], rises / self.offsets[:, None], self.columns)
        return self._replace(columns=columns, done=self.done + len(rows))


class Marquardt(NamedTuple):
    """It has the members of `Descent` that an algorithm uses."""

    x: Array
    cost: Array
    normal: Normal
    trial: Array
    foreseen: Array  # the gain there
    damping: Array
    growth: Array  # of the damping at the next failure
    differences: _Differences | None
    reach: Array
    phase: Array
    steps: Array  # that gained
    idle: Array  # steps in a row that hardly closed in on the incumbent

    @classmethod
    def start(cls, x: Array, reach: Array, like: Batch, exact: bool) -> "Marquardt":
        zeros, zero, none = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        residuals = jnp.zeros_like(like.values.rows[0])
        differences = _Differences(residuals, zeros, jnp.outer(zeros, residuals), none)
        return cls(
            x=x,
            cost=zero + jnp.inf,
            normal=Normal.blank(x),
            trial=x,
            foreseen=zero,
            damping=zero + _FIRST_DAMPING,
            growth=zero + 2,
            differences=None if exact else differences,
            reach=reach,
            phase=jnp.int32(TRYING),
            steps=none,
            idle=none,
        )

    @property
    def wants_gradient(self) -> Array:
        return (self.phase == TRYING) & (self.differences is None)

    @property
    def is_over(self) -> Array:
        return self.phase == OVER

    def ask(self, genes: Reals, block: int) -> tuple[Array, Array]:
        trial = alone(self.trial, block)
        if self.differences is None:
            return trial
        return choose(self.phase == PROBING, self.differences.points(self.x, block), trial)

    def tell(self, genes: Reals, batch: Batch, incumbent: Array) -> "Marquardt":
        """Take a block's values. A descent that is settling above `incumbent` ends early."""
        if self.differences is None:
            later = self._tried(genes, batch, incumbent)
        else:
            probing = self.phase == PROBING
            later = update_if(probing, lambda self: self._probed(batch), self)
            later = update_if(~probing, lambda self: self._tried(genes, batch, incumbent), later)
        return update_if(later.phase == STEPPING, lambda self: self._stepped(genes), later)

    def _probed(self, batch: Batch) -> "Marquardt":
        assert self.differences is not None
        found = self.differences.told(batch.values.rows)
        return self._replace(
            differences=found,
            normal=Normal.of(found.columns.T, found.residuals),
            phase=jnp.where(found.done >= len(self.x), STEPPING, self.phase),
        )

    def _tried(self, genes: Reals, batch: Batch, incumbent: Array) -> "Marquardt":
        x, cost, is_first = batch.x[0], batch.cost[0], self.cost == jnp.inf
        gain, phase = finite(self.cost - cost), jnp.int32(STEPPING)
        ratio = jnp.where(self.foreseen > 0, gain / self.foreseen, 1)
        eased = self.damping * jnp.where(is_first, 1, jnp.maximum(0.1, 1 - (2 * ratio - 1) ** 3))
        taken = self._replace(x=x, cost=cost, growth=jnp.full_like(cost, 2), steps=self.steps + 1)
        taken = taken._replace(damping=jnp.maximum(eased, np.finfo(x.dtype).eps), phase=phase)
        if self.differences is None:
            taken = taken._replace(normal=batch.values.normal)
        else:
            differences = self.differences.around(
                genes, x, taken._probe(genes), batch.values.rows[0]
            )
            taken = taken._replace(differences=differences, phase=jnp.int32(PROBING))
        growth = 2 * self.growth
        refused = self._replace(damping=self.damping * growth, growth=growth, phase=phase)
        later = choose(cost < self.cost, taken, refused)

        hoped = jnp.maximum(gain, self.foreseen)
        behind = later.cost - incumbent * (1 - _SAME_BASIN)
        idle = jnp.where(~is_first & (hoped < _CLOSING_IN * behind), self.idle + 1, 0)
        is_over = (later.cost == jnp.inf) | (idle >= _PATIENCE)
        return later._replace(idle=idle, phase=jnp.where(is_over, OVER, later.phase))

    def _probe(self, genes: Reals) -> Array:
        """The step of a difference. A variable on an offset changes long before its size does."""
        eps, size = np.finfo(self.x.dtype).eps, jnp.abs(self.x) + self.reach / 64
        size = jnp.minimum(size, genes.width)
        felt = _FELT * jnp.sqrt(self.cost / diagonal_of(self.normal.matrix))
        step = jnp.fmax(jnp.fmin(felt, eps**0.5 * size), eps**0.75 * size)
        return jnp.maximum(step, 2 * eps * jnp.abs(self.x))

    def _stepped(self, genes: Reals) -> "Marquardt":
        """With the next trial, by eq. 10.41; or over, if that could gain only rounding."""
        (matrix, right), x, eps = self.normal, self.x, np.finfo(self.x.dtype).eps
        room = jnp.where(right > 0, x - genes.lower, genes.upper - x)
        free = compute_once((room > 0) & (diagonal_of(matrix) > 0))
        # The second term keeps a variable that has little effect from flying off.
        scaling = diagonal_of(matrix) + finite(self.cost / self.reach**2) / len(x)
        on_diagonal = jnp.where(free, self.damping * scaling, 1)
        damped = jnp.where(free[:, None] & free[None], matrix, 0)
        damped += jnp.where(jnp.eye(len(x), dtype=bool), on_diagonal[None], 0)
        step = finite(solve_positive(damped, jnp.where(free, -right, 0)))
        trial = compute_once(_short_of_the_bounds(genes, x, step, self.reach))

        moved = trial - x
        foreseen = -dot(moved, 2 * right + weighted_sum(moved, matrix))
        is_tiny = jnp.all(jnp.abs(moved) <= 2 * eps * jnp.abs(x))
        is_over = is_tiny | ~(-dot(step, right) > eps * self.cost)
        phase = jnp.where(is_over, OVER, TRYING).astype(np.int32)
        return self._replace(trial=trial, foreseen=finite(foreseen), phase=phase)


def _short_of_the_bounds(genes: Reals, x: Array, step: Array, reach: Array) -> Array:
    goal = genes.clip(x + step)
    is_far = (goal != x + step) & (jnp.abs(goal - x) > _AT_A_BOUND * reach)
    return jnp.where(is_far, x + _TOWARD_A_BOUND * (goal - x), goal)
