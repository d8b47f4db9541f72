"""One descent as ask and tell: sequential quadratic programming, algorithm 18.3.

An iteration takes the gradients at a point, learns the curvature from how they changed, works out
the step that its model likes best, and searches along that. With no constraints it is BFGS.

Without exact gradients, the first is taken from wide probes on both sides. They see past small
ripples, and give each variable's curvature too. When a search gains nothing, the gradient is
suspected: exact ones that fail at the very start give way to forward differences, and those to
central ones. After that the descent is over. Differences are sized by the function's resolution,
which is measured before a run's first forward ones and, if they are all it has, when they fail.

Spare workers probe around each trial, so that its gradient is under way if it is accepted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.algorithms.base import Batch
from jaxevo.algorithms.breeding import alone
from jaxevo.algorithms.newton.arrays import dot, finite
from jaxevo.algorithms.newton.curvature import Curvature, form_for
from jaxevo.algorithms.newton.differences import CENTRAL, EXACT, FORWARD, WIDE, Probes
from jaxevo.algorithms.newton.line import Line
from jaxevo.algorithms.newton.point import Point, values_in
from jaxevo.algorithms.newton.resolution import Resolution
from jaxevo.algorithms.newton.subproblem import Footing
from jaxevo.fast import choose, compute_once, update_if
from jaxevo.fast.linalg import row_sums, weighted_sum
from jaxevo.spaces import Reals

SEARCHING, PROBING, STEPPING, OVER, MEASURING = range(5)

_COARSER = 1000  # times the last measurement of the resolution, which is itself rough
_NO_GAIN = 100  # times the rounding of a value


class Duals(NamedTuple):
    """A number for each constraint."""

    multipliers: Array
    weights: Array  # of its violation, in the merit
    margins: Array  # by which it is kept, so that rounding cannot break it


class Descent(NamedTuple):
    here: Point
    found: Point  # the best along the line, which will be the next `here`
    line: Line
    probes: Probes
    resolution: Resolution
    curvature: Curvature
    duals: Duals
    free: Array  # the variables that no bound held in the last step
    reach: Array  # the longest first move of each variable
    phase: Array
    source: Array
    steps: Array  # that gained
    learnt: Array  # steps that `curvature` holds; -1 if it is to start afresh
    idle: Array  # steps in a row that hardly closed in on the incumbent

    @classmethod
    def start(cls, x: Array, reach: Array, like: Batch, exact: bool) -> "Descent":
        """From `x`, which is evaluated first. Later batches have the form of `like`."""
        here = Point.unknown(x, values_in(like).shape[1])
        zeros, none, zero = jnp.zeros_like(x), jnp.zeros_like(here.values[1:]), jnp.int32(0)
        return cls(
            here=here,
            found=here,
            line=Line.along(zeros, jnp.zeros((), x.dtype)),
            probes=Probes.blank(here, len(like.x)),
            resolution=Resolution.unknown(here.values),
            curvature=form_for(len(x), len(none)).fresh(zeros),
            duals=Duals(none, none, none),
            free=jnp.ones(len(x), bool),
            reach=reach,
            phase=jnp.int32(SEARCHING),
            source=jnp.int32(EXACT if exact else FORWARD if here.is_constrained else WIDE),
            steps=zero,
            learnt=zero - 1,
            idle=zero,
        )

    def following(self, last: "Descent") -> "Descent":
        """With what the `last` descent has learnt of the function."""
        return self._replace(resolution=last.resolution)

    @property
    def wants_gradient(self) -> Array:
        return (self.source == EXACT) & (self.phase == SEARCHING)

    @property
    def is_over(self) -> Array:
        return self.phase == OVER

    def ask(self, genes: Reals, block: int, workers: int) -> tuple[Array, Array]:
        """A `block` of points and their mask: probes, a measurement, or a trial along the line."""
        x = genes.clip(self.here.x + self.line.share * self.line.step)
        trial = alone(x, block)
        if workers > 1:
            points, mask = self._ahead(genes, x).points(x, block, self._next_source)
            trial = choose(self._probes_ahead, (points, mask & (np.arange(block) < workers)), trial)
        probes = self.probes.points(self.found.x, block, self.source)
        rungs = self.resolution.points(genes, self.found.x, block)
        return choose(self.phase == PROBING, probes, choose(self.phase == MEASURING, rungs, trial))

    def tell(self, genes: Reals, batch: Batch, incumbent: Array, workers: int) -> "Descent":
        """Take a block's values. A descent that is settling far above `incumbent` ends early."""
        rows, tried = values_in(batch), lambda self: self._tried(genes, batch, incumbent, workers)
        later = update_if(self.phase == PROBING, lambda self: self._probed(self.probes, rows), self)
        later = update_if(self.phase == MEASURING, lambda self: self._measured(genes, rows), later)
        later = update_if(self.phase == SEARCHING, tried, later)
        if workers > 1:
            ahead = self._ahead(genes, batch.x[0])
            is_of_use = self._probes_ahead & (later.phase == PROBING)
            is_of_use &= (later.source == self._next_source) & jnp.all(later.found.x == batch.x[0])
            later = update_if(is_of_use, lambda self: self._probed(ahead, rows[:workers]), later)
        return update_if(later.phase == STEPPING, lambda self: self._stepped(genes), later)

    @property
    def _next_source(self) -> Array:
        """If a trial after the first gains. Only the first point gets wide probes."""
        return jnp.where(self.source == WIDE, FORWARD, self.source)

    @property
    def _probes_ahead(self) -> Array:
        """The first point goes alone, since it may well have no value."""
        return (self.phase == SEARCHING) & (self.source != EXACT) & (self.here.values[0] < jnp.inf)

    def _around(self, genes: Reals, point: Point, source: Array) -> Probes:
        diagonal = jnp.where(self.learnt > 0, self.curvature.diagonal, 0)
        return self.probes.around(genes, point, diagonal, self.reach, source, self.resolution)

    def _ahead(self, genes: Reals, trial: Array) -> Probes:
        """Those of a `trial`, which comes before them."""
        probes = self._around(genes, self.here._replace(x=trial), self._next_source)
        return probes._replace(done=jnp.int32(-1))

    @property
    def _least_gain(self) -> Array:
        """One that counts. An exact gradient can lead on where values are mostly rounding."""
        last_digit = np.finfo(self.here.x.dtype).eps * finite(jnp.abs(self.here.values[0]))
        return jnp.where(self.source == EXACT, last_digit, 4 * self.here.noise)

    @property
    def _is_at_a_smooth_minimum(self) -> Array:
        """By an exact gradient. Jitter would foresee a large gain, and steps have no slope."""
        has_slope = (self.source == EXACT) & jnp.any(self.here.gradient != 0)
        return has_slope & (jnp.abs(self.line.slope) <= _NO_GAIN * self.here.noise)

    def _merit(self, values: Array) -> Array:
        """The l1 merit function: the objective plus the weighted violations."""
        violations = jnp.maximum(values[1:] + self.duals.margins, 0)
        return jnp.where(
            values[0] < jnp.inf, values[0] + dot(self.duals.weights, violations), jnp.inf
        )

    def _measured(self, genes: Reals, rows: Array) -> "Descent":
        """If a far coarser resolution is why forward differences failed, they start afresh."""
        resolution = self.resolution.told(rows, self.found.values)
        is_news = (self.source == CENTRAL) & (resolution.share > _COARSER * self.resolution.share)
        source = jnp.where(is_news, FORWARD, self.source)
        later = self._replace(resolution=resolution, source=source, phase=jnp.int32(PROBING))
        later = later._replace(learnt=jnp.where(is_news, -1, self.learnt))
        later = later._replace(probes=later._around(genes, self.found, source))
        return choose(resolution.is_measured, later, self._replace(resolution=resolution))

    def _probed(self, probes: Probes, rows: Array) -> "Descent":
        probes = probes.told(rows)
        slopes = probes.slopes(self.found, self.curvature.diagonal, self.source)
        phase = jnp.where(probes.done >= probes.needed(self.source), STEPPING, self.phase)
        return self._replace(probes=probes, found=self.found._replace(slopes=slopes), phase=phase)

    def _tried(self, genes: Reals, batch: Batch, incumbent: Array, workers: int) -> "Descent":
        here, trial, line = self.here, Point.first_in(batch), self.line
        is_first, moved = here.values[0] == jnp.inf, trial.x - here.x
        merit = self._merit(trial.values)
        gain = jnp.where(merit < jnp.inf, self._merit(here.values) - merit, -jnp.inf)
        foreseen = -line.share * line.slope - dot(here.gradient, moved - line.share * line.step)
        # A trial costs as much as an exact gradient, but far less than one from differences,
        # unless workers take those at once.
        tolerance = jnp.where((self.source == EXACT) | (workers > 1), 0.4, 0.15)
        if here.is_constrained:  # whose step is never made longer
            foreseen, tolerance = jnp.maximum(foreseen, 2 * gain), jnp.array(0.45)
        found = choose(gain > line.best_gain, trial, self.found)
        line, is_over = line.told(gain, foreseen, tolerance)
        last_digit = np.finfo(genes.dtype).eps * (jnp.abs(here.x) + self.reach / 64)
        is_over |= is_first | jnp.all(jnp.abs(moved) <= last_digit)
        visible = jnp.maximum(self._least_gain, self.resolution.noise / 4)
        is_over |= (line.best_gain == 0) & (jnp.abs(foreseen) <= visible)
        later = self._replace(line=line, found=found)
        return update_if(is_over, lambda self: self._line_ended(genes, batch, incumbent), later)

    def _line_ended(self, genes: Reals, batch: Batch, incumbent: Array) -> "Descent":
        gain, is_first = self.line.best_gain, self.here.values[0] == jnp.inf
        gained = (gain > self._least_gain) | is_first
        behind = finite(self._merit(self.found.values) - incumbent)
        idle = jnp.where(gain < 5e-3 * behind, self.idle + 1, 0)

        # After a failure: forget the curvature, or take better gradients, or give up.
        forgets = ~gained & (self.source != FORWARD) & (self.learnt > 2)
        is_suspect = (
            (self.source == EXACT) & (self.steps < 4) & (batch.evals_left // 20 >= genes.size)
        )
        refines = ~gained & ~forgets & (is_suspect | (self.source == FORWARD))
        refines |= (self.source == WIDE) & ~is_first
        is_over = ~(gained | forgets | refines) | (self.found.values[0] == jnp.inf)
        is_over |= (idle > 3 + genes.size // 2) | (~gained & (idle > 0) & (self.source != WIDE))

        source = jnp.where(refines, jnp.maximum(self.source + 1, FORWARD), self.source)
        phase = jnp.where(is_over, OVER, jnp.where((source == EXACT) | forgets, STEPPING, PROBING))
        # After exact gradients, most such failures only confirm a minimum.
        is_in_doubt = refines & (self.source == FORWARD) & (batch.gradient is None)
        measures = (is_in_doubt | ((source == FORWARD) & ~self.resolution.is_measured)) & ~is_over
        measures &= ~self._is_at_a_smooth_minimum
        afresh = forgets | (refines & (self.source == EXACT))
        found = choose(gained, self.found, self.here)
        return self._replace(
            found=found,
            probes=self._around(genes, found, source),
            resolution=choose(
                measures, self.resolution._replace(done=jnp.int32(0)), self.resolution
            ),
            phase=jnp.where(measures, MEASURING, phase).astype(np.int32),
            source=source,
            steps=self.steps + gained.astype(np.int32),
            learnt=jnp.where(afresh, -1, self.learnt),
            idle=idle,
        )

    def _learning(self) -> "Descent":
        """With the curvature that the move from `here` to `found` shows."""
        here, found = self.here, self.found
        s, change = found.x - here.x, found.slopes - here.slopes
        if here.is_constrained:
            y = change[0] + weighted_sum(self.duals.multipliers, change[1:])  # the Lagrangian's
        else:
            s, y = jnp.where(self.free, s, 0), jnp.where(self.free, change[0], 0)
        foreseen = jnp.where(self.free, -self.line.best_share * here.gradient, 0)
        updated = self.curvature.updated(*compute_once((s, y, foreseen)))
        is_sound = here.is_constrained | (dot(s, y) > 0)
        is_sound &= jnp.all(jnp.isfinite(updated.diagonal)) & (self.learnt >= 0)
        curvature = choose(is_sound, jax.tree.map(finite, updated), self.curvature)

        # Afresh, the curvature is that of a first step as long as the reach.
        inward = jnp.abs(found.gradient) * self.reach
        diagonal = finite(
            jnp.where(jnp.any(inward > 0), jnp.max(inward), 1) / self.reach / self.reach
        )
        if not here.is_constrained:
            measured = jnp.fmax(
                jnp.abs(self.probes.second_derivatives(found)), finite(inward / self.reach**2)
            )
            diagonal = jnp.where((self.source == WIDE) & (measured > 0), measured, diagonal)
        curvature = choose(self.learnt < 0, curvature.fresh(diagonal), curvature)
        learnt = jnp.maximum(self.learnt + is_sound.astype(np.int32), 0)
        return self._replace(curvature=compute_once(curvature), learnt=learnt)

    def _stepped(self, genes: Reals) -> "Descent":
        """At `found`, whose gradients are in, with the next step to search along."""
        later, here = self._learning(), self.found
        later = later._replace(here=here, phase=jnp.int32(SEARCHING))
        at = Footing(genes, here, self.here, self.duals.multipliers, self.phase == STEPPING)
        step, free, multipliers, worth, margins = later.curvature.proposal(at)
        if not here.is_constrained:
            return later._replace(line=Line.along(step, dot(here.gradient, step)), free=free)

        excess = here.values[1:] + margins
        weights = jnp.maximum(2 * worth, worth + self.duals.weights / 2)
        foreseen = excess + row_sums(here.slopes[1:] * step[None])
        relief = jnp.maximum(excess, 0) - jnp.maximum(foreseen, 0)
        slope = dot(here.gradient, step) - dot(weights, relief)  # of the merit function
        duals = Duals(multipliers, finite(weights), margins)
        return later._replace(line=Line.along(step, slope), duals=duals)
