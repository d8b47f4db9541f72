"""Which linear constraints hold a point back from where it would go.

This is the dual method of Goldfarb and Idnani (1983), for a Hessian that is the identity. It takes
in one broken constraint at a time, and lets go of any whose multiplier would turn negative. So the
rows that it ends with are independent, however many of the constraints are redundant.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast import choose
from jaxevo.fast.linalg import product


class _State(NamedTuple):
    point: Array
    multipliers: Array
    duals: Array  # the pseudo-inverse of the active rows, transposed; 0 for the others
    is_active: Array
    is_given_up: Array  # depends on the active rows, and none of them can make room for it
    entering: Array  # a row, or -1 when none is left
    turn: Array


def active_rows(
    goal: Array, rows: Array, excess: Array, is_equality: np.ndarray, noise: Array
) -> tuple[Array, Array]:
    """Those active at the point nearest to `goal` with `rows @ point + excess <= 0`; and success.

    A row that is broken by no more than its `noise` counts as met.
    """
    eps, lengths = np.finfo(goal.dtype).eps, jnp.linalg.norm(rows, axis=1)
    is_usable = jnp.isfinite(lengths) & (lengths > 0)
    lengths = jnp.where(is_usable, lengths, 1)
    rows, excess = jnp.where(is_usable[:, None], rows / lengths[:, None], 0), excess / lengths
    noise = noise / lengths + 4 * eps * product(jnp.abs(rows), jnp.abs(goal))
    numbers = jnp.arange(len(rows), dtype=np.int32)

    def with_next_row(state: _State) -> _State:
        """The equalities come first, so that nothing has to make room for them."""
        broken = jnp.where(is_equality, jnp.inf, product(rows, state.point) + excess)
        broken = jnp.where((broken > noise) & ~state.is_active & ~state.is_given_up, broken, 0)
        worst = lax.argmax(broken, 0, np.int32)
        return state._replace(entering=jnp.where(broken[worst] > 0, worst, -1))

    def turn(state: _State) -> _State:
        row, is_entering = rows[state.entering], numbers == state.entering
        shares, rest = _apart(row, rows, state.duals)
        square = jnp.sum(rest**2)
        is_independent = square > eps
        rest = jnp.where(is_independent, rest, 0)
        broken = jnp.sum(row * state.point) + excess[state.entering]
        full_step = jnp.where(is_independent, broken / square, jnp.inf)
        can_leave = state.is_active & ~is_equality & (shares > eps**0.5)
        room = jnp.where(can_leave, jnp.maximum(state.multipliers, 0) / shares, jnp.inf)
        leaving = jnp.argmin(room)
        step = jnp.minimum(full_step, room[leaving])

        state = state._replace(turn=state.turn + 1)
        given_up = state._replace(is_given_up=state.is_given_up | is_entering)
        state = state._replace(
            point=state.point - step * rest,
            multipliers=state.multipliers + step * (is_entering - shares),
        )
        taken_in = state._replace(
            duals=state.duals + (is_entering - shares)[:, None] * (rest / square),
            is_active=state.is_active | is_entering,
        )
        settled = with_next_row(choose(step < jnp.inf, taken_in, given_up))
        return choose(room[leaving] < full_step, _without(state, leaving), settled)

    none, zero = jnp.zeros(len(rows), bool), jnp.int32(0)
    start = _State(goal, jnp.zeros_like(excess), jnp.zeros_like(rows), none, ~is_usable, zero, zero)
    most = 6 * len(goal) + 10 + int(is_equality.sum())
    end = lax.while_loop(lambda s: (s.entering >= 0) & (s.turn < most), turn, with_next_row(start))
    return end.is_active, end.entering < 0


def _apart(row: Array, rows: Array, duals: Array) -> tuple[Array, Array]:
    """`row` as shares of the active rows, and a rest at right angles to them."""
    shares = product(duals, row)
    rest = row - product(rows.T, shares)
    more = product(duals, rest)  # a second pass takes out the rounding of the first
    return shares + more, rest - product(rows.T, more)


def _without(state: _State, leaving: Array) -> _State:
    dual, stays = state.duals[leaving], jnp.arange(len(state.duals)) != leaving
    duals = state.duals - product(state.duals, dual)[:, None] * (dual / jnp.sum(dual**2))
    return state._replace(
        duals=jnp.where(stays[:, None], duals, 0),
        multipliers=jnp.where(stays, state.multipliers, 0),
        is_active=state.is_active & stays,
    )
