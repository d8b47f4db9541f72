"""A large quadratic program, by Mehrotra's interior-point method (algorithm 16.4).

It starts from the last step's multipliers, and stops once the step is right to a few digits. That
takes two to five factorisations, where `subproblem.Quadratic` takes some twenty.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast import choose
from jaxevo.fast.linalg import product
from jaxevo.fast.plain import at_most

_TURNS = 30
_ACCURACY = 1e-3  # the gap that may remain, as a share of d B d
_LEFT = 1e-4  # the share of the first residuals that may remain
_SHORT_OF_A_WALL = 0.995
_FAR = 1e7  # times the first residual; a wall that is further off could overflow float32

#: From `right` and `residual` to the `move` and `dual_move` that have
#: (B + diag(extra)) move + A.T dual_move = -right, and A move - scaling dual_move = -residual.
Solver = Callable[[Array, Array], tuple[Array, Array]]


class Matrix(Protocol):
    """A positive definite B, however it is stored."""

    @property
    def diagonal(self) -> Array: ...

    def times(self, vector: Array) -> Array: ...

    def in_units(self, units: Array) -> Self:
        """For the variables over `units`."""

    def solver(self, extra: Array, a: Array, scaling: Array) -> Solver: ...


class _Iterate(NamedTuple):
    """But for `step`, a number for each wall: the constraints, the upper bounds and the lower."""

    step: Array
    multipliers: Array
    spare: Array  # price - multipliers
    slack: Array  # by which it is kept
    breach: Array  # and by which it is broken

    @property
    def gap(self) -> Array:
        return jnp.sum(self.multipliers * self.slack + self.spare * self.breach)

    def moved(self, change: "_Iterate", most: float) -> tuple["_Iterate", Array]:
        """By no more than `most` of the way to the nearest zero; and the share of `change`."""
        falls = jnp.max(-jnp.stack(change[1:]) / jnp.stack(self[1:]))
        share = most / jnp.maximum(falls, most)
        return jax.tree.map(lambda old, new: old + share * new, self, change), share


class Program(NamedTuple):
    """Minimise d B d / 2 + g d + price * sum(max(0, c + A d)), with -below <= d <= above.

    B has ones on its diagonal and the rows of A have the length 1, so that steps, slacks and
    multipliers all have one unit.
    """

    b: Matrix
    g: Array
    a: Array
    c: Array
    above: Array
    below: Array
    price: Array

    def solution(self, guess: Array, is_wanted: Array) -> tuple[Array, Array]:
        """d and the multipliers, from a `guess` at those."""
        slopes = self.g + product(guess, self.a)
        guess = jnp.maximum(jnp.concatenate([guess, -slopes, slopes]), 0)
        eps, errors = float(np.finfo(self.g.dtype).eps), jnp.minimum(guess, -self._walls)
        unit = jnp.maximum(jnp.sqrt(jnp.mean(errors**2)), eps * jnp.max(jnp.abs(self.g)))
        unit = jnp.where(unit > 0, unit, 1)
        c, above, below = self.c / unit, self.above / unit, self.below / unit
        near = jnp.maximum(c, -_FAR), jnp.minimum(above, _FAR), jnp.minimum(below, _FAR)
        program = Program(self.b, self.g / unit, self.a, *near, jnp.maximum(self.price / unit, 10))
        last = program._solved(program._centred(guess / unit), is_wanted)
        return unit * last.step, unit * last.multipliers[: len(self.c)]

    @property
    def _walls(self) -> Array:
        """Their excess before the step."""
        return jnp.concatenate([self.c, -self.above, -self.below])

    def _centred(self, guess: Array) -> _Iterate:
        """Near the `guess` and the present slacks, with 1 as the product of each pair."""
        m, n = self.a.shape
        # A bound is dearer than all constraints together, so it is never broken.
        prices = self.price * np.repeat([1, 10 * m], [m, 2 * n]).astype(guess.dtype)
        lead = jnp.minimum(guess, prices / 2) + self._walls  # of the multiplier over the slack
        larger = jnp.hypot(lead / 2, 1) + jnp.abs(lead / 2)
        multipliers = jnp.minimum(jnp.where(lead > 0, larger, 1 / larger), prices / 2)
        spare = prices - multipliers
        return _Iterate(jnp.zeros_like(self.g), multipliers, spare, 1 / multipliers, 1 / spare)

    def _solved(self, first: _Iterate, is_wanted: Array) -> _Iterate:
        def goes_on(carry: tuple[_Iterate, Array, Array]) -> Array:
            at, left, turns = carry
            is_close = (at.gap < _ACCURACY * jnp.sum(at.step * self.b.times(at.step))) & (
                left < _LEFT
            )
            return (turns < _TURNS) & ~is_close & (at.gap > np.finfo(left.dtype).eps)

        def turn(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
            at, left, turns = carry
            later, share = self._improved(at)
            is_sound = jnp.isfinite(jnp.sum(later.step) + later.gap)
            ended = at, left, jnp.int32(_TURNS)
            return choose(is_sound, (later, left * (1 - share), turns + 1), ended)

        start = first, jnp.ones_like(self.price), jnp.where(is_wanted, 0, _TURNS).astype(np.int32)
        # Side by side too: the factorisations that are spared repay the host's waits.
        with at_most(_TURNS):
            return lax.while_loop(goes_on, turn, start)[0]

    def _improved(self, at: _Iterate) -> tuple[_Iterate, Array]:
        """A step toward no gap shows how much of it to aim for, and the second-order terms."""
        newton = self._newton(at)
        bold = newton(jnp.zeros_like(at.slack), jnp.zeros_like(at.slack))
        ahead, share = at.moved(bold, 1)
        goal = (ahead.gap / at.gap) ** 3 * at.gap / (2 * len(at.slack))
        kept, broken = bold.multipliers * bold.slack, bold.spare * bold.breach
        return at.moved(newton(goal - share * kept, goal - share * broken), _SHORT_OF_A_WALL)

    def _newton(self, at: _Iterate) -> Callable[[Array, Array], _Iterate]:
        """The change toward given products of multiplier and slack, and of spare and breach."""
        d, multipliers, spare, slack, breach = at

        def by_kind(walls: Array) -> list[Array]:
            return jnp.split(walls, [len(self.c), len(self.c) + len(d)])

        scaling, upper, lower = by_kind(slack / multipliers + breach / spare)
        extra = 1 / upper + 1 / lower  # the bounds are only a diagonal
        # This keeps dependent constraints from making it singular; it does not move the solution.
        scaling += np.finfo(d.dtype).eps ** 0.7 * jnp.sum(self.a**2 / (1 + extra)[None], axis=1)
        solve = self.b.solver(extra, self.a, scaling)
        own, pushes_down, pushes_up = by_kind(multipliers)
        slopes = self.g + self.b.times(d) + product(own, self.a) + pushes_down - pushes_up
        excess = self._walls + jnp.concatenate([product(self.a, d), d, -d])

        def toward(kept: Array, broken: Array) -> _Iterate:
            residual, over, under = by_kind(excess + kept / multipliers - broken / spare)
            move, dual = solve(slopes + over / upper - under / lower, residual)
            dual = jnp.concatenate([dual, (over + move) / upper, (under - move) / lower])
            new_slack = (kept - slack * dual) / multipliers
            new_breach = (broken + breach * dual) / spare
            return _Iterate(move, dual, -dual, new_slack - slack, new_breach - breach)

        return toward
