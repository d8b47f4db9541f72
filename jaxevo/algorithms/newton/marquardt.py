"""One descent on a sum of squares, as ask and tell: Levenberg and Marquardt's method, section 10.3.

The residuals r and their Jacobian J give the model |r + J s|^2 of the cost after a step s. A
damping term keeps the step where the model holds, and follows how well the last one was foreseen
(Nielsen, 1999).

Without an exact Jacobian, a run's first descent measures the resolution of the residuals, which
sizes all differences. Spare workers probe around each trial.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms.base import Batch
from jaxevo.algorithms.breeding import alone
from jaxevo.algorithms.fit_values import Normal
from jaxevo.algorithms.newton.arrays import dot, finite
from jaxevo.algorithms.newton.differences import both_sides
from jaxevo.algorithms.newton.resolution import Resolution
from jaxevo.fast import choose, compute_once, take, update_if
from jaxevo.fast.linalg import diagonal_of, solve_positive, weighted_sum
from jaxevo.spaces import Reals

TRYING, PROBING, STEPPING, OVER, MEASURING = range(5)

_FIRST_DAMPING = 0.1
_TOWARD_A_BOUND = 0.8  # of the way in one step; on it, a height of 0 would hide its whole peak
_AT_A_BOUND = 1e-2  # of the reach, from where a step may land on it
_CLOSING_IN = 0.05  # of the way to the incumbent, which a step must gain
_PATIENCE = 2  # steps in a row that do not
_SAME_BASIN = 1e-4  # of the cost
_FELT = 0.01  # of the residuals: the most that a difference is to change them by


class _Differences(NamedTuple):
    """Forward ones, for a Jacobian that cannot be had exactly."""

    residuals: Array  # at the point itself
    offsets: Array
    columns: Array  # of the Jacobian, as rows
    done: Array
    resolution: Resolution

    def around(self, genes: Reals, x: Array, step: Array) -> "_Differences":
        return self._replace(offsets=both_sides(genes, x, step)[0], done=jnp.int32(0))

    def points(self, x: Array, block: int) -> tuple[Array, Array]:
        """Number -1 is `x`."""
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
        columns, resolution = jnp.outer(zeros, residuals), Resolution.unknown(residuals)
        differences = _Differences(residuals, zeros, columns, none, resolution)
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

    def following(self, last: "Marquardt") -> "Marquardt":
        if self.differences is None or last.differences is None:
            return self
        return self._replace(
            differences=self.differences._replace(resolution=last.differences.resolution)
        )

    @property
    def wants_gradient(self) -> Array:
        return (self.phase == TRYING) & (self.differences is None)

    @property
    def is_over(self) -> Array:
        return self.phase == OVER

    def ask(self, genes: Reals, block: int, workers: int) -> tuple[Array, Array]:
        if self.differences is None:
            return alone(self.trial, block)
        x, mask = self._ahead(genes).points(self.trial, block)
        trial = choose(
            self._probes_ahead, (x, mask & (np.arange(block) < workers)), alone(self.trial, block)
        )
        probes = self.differences.points(self.x, block)
        rungs = self.differences.resolution.points(genes, self.x, block)
        return choose(self.phase == PROBING, probes, choose(self.phase == MEASURING, rungs, trial))

    def tell(self, genes: Reals, batch: Batch, incumbent: Array, workers: int) -> "Marquardt":
        """Take a block's values. A descent that is settling above `incumbent` ends early."""
        if self.differences is None:
            later = self._tried(batch, incumbent)
        else:
            later = self._by_differences(genes, batch, incumbent, workers)
        return update_if(later.phase == STEPPING, lambda self: self._stepped(genes), later)

    @property
    def _probes_ahead(self) -> Array:
        """The first point goes alone, since it may well have no value."""
        return self.cost < jnp.inf

    def _ahead(self, genes: Reals) -> _Differences:
        """Those of the trial, which comes before them."""
        return self._around(genes, self.trial)._replace(done=jnp.int32(-1))

    def _by_differences(
        self, genes: Reals, batch: Batch, incumbent: Array, workers: int
    ) -> "Marquardt":
        rows = batch.values.rows

        def probed(self: Marquardt) -> Marquardt:
            assert self.differences is not None
            return self._replace(differences=self.differences.told(rows))

        def measured(self: Marquardt) -> Marquardt:
            old = self.differences
            assert old is not None
            resolution = old.resolution.told(rows, old.residuals)
            later = self._replace(differences=old._replace(resolution=resolution))
            phase = jnp.where(resolution.is_measured, PROBING, self.phase)
            return later._replace(differences=later._around(genes, self.x), phase=phase)

        def tried(self: Marquardt) -> Marquardt:
            later, ahead = self._tried(batch, incumbent), self._ahead(genes)
            ahead = ahead._replace(residuals=rows[0]).told(rows[:workers])
            ahead = ahead._replace(done=jnp.where(self._probes_ahead, ahead.done, 0))
            is_taken = (later.cost < self.cost) & ~later.is_over
            phase = jnp.where(ahead.resolution.is_measured, PROBING, MEASURING).astype(np.int32)
            return choose(is_taken, later._replace(differences=ahead, phase=phase), later)

        later = update_if(self.phase == PROBING, probed, self)
        later = update_if(self.phase == MEASURING, measured, later)
        later = update_if(self.phase == TRYING, tried, later)
        found = later.differences
        assert found is not None

        def complete(self: Marquardt) -> Marquardt:
            normal = Normal.of(found.columns.T, found.residuals)
            return self._replace(normal=normal, phase=jnp.int32(STEPPING))

        return update_if((later.phase == PROBING) & (found.done >= len(self.x)), complete, later)

    def _tried(self, batch: Batch, incumbent: Array) -> "Marquardt":
        x, cost, is_first = batch.x[0], batch.cost[0], self.cost == jnp.inf
        gain, phase = finite(self.cost - cost), jnp.int32(STEPPING)
        ratio = jnp.where(self.foreseen > 0, gain / self.foreseen, 1)
        eased = self.damping * jnp.where(is_first, 1, jnp.maximum(0.1, 1 - (2 * ratio - 1) ** 3))
        taken = self._replace(x=x, cost=cost, growth=jnp.full_like(cost, 2), steps=self.steps + 1)
        taken = taken._replace(damping=jnp.maximum(eased, np.finfo(x.dtype).eps), phase=phase)
        if self.differences is None:
            taken = taken._replace(normal=batch.values.normal)
        growth = 2 * self.growth
        refused = self._replace(damping=self.damping * growth, growth=growth, phase=phase)
        later = choose(cost < self.cost, taken, refused)

        hoped = jnp.maximum(gain, self.foreseen)
        behind = later.cost - incumbent * (1 - _SAME_BASIN)
        idle = jnp.where(~is_first & (hoped < _CLOSING_IN * behind), self.idle + 1, 0)
        is_over = (later.cost == jnp.inf) | (idle >= _PATIENCE)
        return later._replace(idle=idle, phase=jnp.where(is_over, OVER, later.phase))

    def _around(self, genes: Reals, x: Array) -> _Differences:
        """The differences at `x`. A variable on an offset changes long before its size does."""
        assert self.differences is not None
        eps = np.finfo(x.dtype).eps
        size = jnp.minimum(jnp.abs(x) + self.reach / 64, genes.width)
        noise = jnp.maximum(eps, self.differences.resolution.share)
        felt = _FELT * jnp.sqrt(self.cost / diagonal_of(self.normal.matrix))
        step = jnp.fmax(jnp.fmin(felt, noise**0.5 * size), noise**0.75 * size)
        return self.differences.around(genes, x, jnp.maximum(step, 2 * eps * jnp.abs(x)))

    def _stepped(self, genes: Reals) -> "Marquardt":
        """With the next trial, from the damped normal equations; or over, if it cannot gain."""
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
