"""The default for real variables: descents and `Portfolio`, taking turns as `schedule.py` says."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.algorithms import portfolio, schedule
from jaxevo.algorithms.abilities import Absorbs, PlansBudget, SpansSteps
from jaxevo.algorithms.base import Batch
from jaxevo.algorithms.newton import AnyDescent, Descending, is_a_plain_fit
from jaxevo.algorithms.starts import ANYWHERE, BASIN, BEST, from_origin, usual_reach
from jaxevo.fast import choose, take, update_if
from jaxevo.fast.layouts import by_layout
from jaxevo.spaces import Reals

_Asked = tuple[Array, Array, portfolio.State]


def _asked_if(explores: Array, ask: Callable[[portfolio.State], _Asked], other: _Asked) -> _Asked:
    """What the global search asks for if it `explores`, and otherwise the `other` points.

    Side by side it keeps the state after its ask either way, which differs only in the key of a
    generation that has not begun. The tell then visibly draws the same samples, and shares them.
    """

    def in_any_case() -> _Asked:
        x, mask, inner = ask(other[2])
        return *choose(explores, (x, mask), other[:2]), inner

    return by_layout(
        in_turn=lambda: update_if(explores, lambda asked: ask(asked[2]), other),
        side_by_side=in_any_case,
    )


class Accounts(NamedTuple):
    """Whose turn it is, and what decides that."""

    descending: Array
    descents: Array  # begun so far
    origin: Array  # of the last one
    budget: Array
    began: Array  # `evals_left` when the last descent began
    charged: Array  # the descents' evaluations, with discounts and fines
    incumbent: Array  # the least cost when the last descent began or, once it has converged, ended
    descents_lead: Array  # whether one from a random start found the best basin

    def after_descending(self, descent: AnyDescent, least: Array, left: Array) -> "Accounts":
        spent, gained = self.began - left, schedule.is_clearly_below(least, self.incumbent)
        longest = min(schedule.LONGEST * len(descent.reach), 2**30)
        is_long = spent > jnp.maximum(longest, self.budget // schedule.LONGEST_PARTS)
        fined = schedule.FINE * jnp.minimum(spent, 2**26)
        price = jnp.where(descent.steps < schedule.FUTILE_STEPS, fined, spent)
        price = jnp.where(gained, price // schedule.DISCOUNT, price)
        ended = self._replace(
            descending=jnp.array(False),
            charged=jnp.minimum(self.charged, 2**30) + price,
            incumbent=jnp.where(descent.is_over, least, jnp.inf),
            descents_lead=self.descents_lead | (gained & (self.origin > BASIN)),
        )
        return choose(descent.is_over | is_long, ended, self)

    def after_exploring(self, least: Array) -> "Accounts":
        lead = self.descents_lead & ~schedule.is_clearly_below(least, self.incumbent)
        return self._replace(descents_lead=lead)

    def owes_a_descent(self, shares: tuple[float, float], variables: int, left: Array) -> Array:
        """`shares` are the usual one, and that of descents which lead."""
        spent, (usual, leading) = self.budget - left, map(np.float32, shares)
        early = jnp.minimum(spent, min(schedule.EARLY_EVALS * variables, 2**30))
        allowed = jnp.where(self.descents_lead, leading, usual) * early.astype(np.float32)
        return self.charged < allowed.astype(np.int32) + (spent - early) // schedule.LATE_PARTS

    def has_reached_the_finish(self, left: Array) -> Array:
        """With no descent begun in it."""
        finish = self.budget // schedule.FINISH_PARTS
        return (left < finish) & (self.began >= finish)


class State(NamedTuple):
    portfolio: portfolio.State  # whose `best` is that of both
    descent: AnyDescent
    accounts: Accounts


class Relay(Descending[State], Absorbs, PlansBudget, SpansSteps):
    """What `minimize` runs on a `Box` when no algorithm is named: `SQP` and `Portfolio` in turns.

    1. One descent from the best of the first population, `x0` included. On a smooth problem with
       one basin, that is the whole search.
    2. `Portfolio`, which needs neither smoothness nor a gradient.
    3. More descents between its steps: from each new best point, from the basin that it is in, from
       random starts, and from the best point with some variables drawn afresh.

    Descents get 6% of the evaluations: 10% with exact gradients, and 35% with constraints. While
    they hold the best point they get 30%, or 60% with either. They get far less if they fail at
    once, and 5% past 5,000 evaluations a variable, since they ask for few points at a time.

    In `least_squares` the descents are Levenberg and Marquardt's, and get 80%.

    The history holds `descents`, and `Portfolio`'s `stage`.

    Args:
        population, gradient, workers: As in `SQP`.

    >>> import jaxevo as je
    >>> je.minimize(abs, je.Box(-1, 2), key=0, max_evals=200).algorithm
    'Relay'
    """

    @property
    def _explorer(self) -> portfolio.Explorer:
        return portfolio.Explorer(population=self.population)

    def wants_gradient(self, state: State) -> Array:
        return state.accounts.descending & state.descent.wants_gradient

    def _can_descend(self, genes: Reals, batch: Batch) -> Array:
        return self.uses_gradient | (batch.evals_left // schedule.LEAST_GRADIENTS >= genes.size)

    def _plan_for(self, batch: Batch) -> tuple[tuple[int, ...], tuple[float, float]]:
        """The descents' rotation and their shares. Gradients make them cheap, constraints vital."""
        if is_a_plain_fit(batch):
            return schedule.FIT_ROTATION, (schedule.SHARE_OF_A_FIT,) * 2
        if batch.constraints is not None:
            return schedule.ROTATION, (
                schedule.SHARE_WITH_CONSTRAINTS,
                schedule.LEADING_SHARE_OF_MANY,
            )
        if self.uses_gradient:
            return schedule.ROTATION, (schedule.SHARE_WITH_GRADIENT, schedule.LEADING_SHARE_OF_MANY)
        return schedule.SHORT_ROTATION, (schedule.SHARE, schedule.LEADING_SHARE)

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        inner, left = self._explorer.init(key, genes, batch), jnp.int32(batch.evals_left)
        accounts = Accounts(
            descending=self._can_descend(genes, batch),
            descents=jnp.int32(1),
            origin=jnp.int32(ANYWHERE),
            budget=left,
            began=left,
            charged=jnp.int32(0),
            incumbent=jnp.full((), jnp.inf, genes.dtype),
            descents_lead=jnp.array(False),
        )
        descent = self._descent_from(inner.best.x, usual_reach(genes), batch)
        return State(inner, descent, accounts)

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        asked = *self._asked(state.descent, genes), state.portfolio
        x, mask, inner = _asked_if(
            ~state.accounts.descending, lambda inner: self._explorer.ask(key, genes, inner), asked
        )
        return x, mask, state._replace(portfolio=inner)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        (inner, descent, accounts), explorer = state, self._explorer
        descending, left = accounts.descending, batch.evals_left
        inner = update_if(~descending, lambda old: explorer.tell(key, genes, old, batch), inner)
        inner = choose(descending, explorer.sit_out(inner, batch), inner)
        descent = update_if(
            descending, lambda old: self._told(old, genes, batch, accounts.incumbent), descent
        )
        best = inner.best
        after = accounts.after_descending(descent, best.cost, left)
        accounts = choose(descending, after, accounts.after_exploring(best.cost))

        def descend(last: tuple[AnyDescent, Accounts]) -> tuple[AnyDescent, Accounts]:
            count, rotation = last[1].descents + 1, self._plan_for(batch)[0]
            origin = take(jnp.asarray(rotation, np.int32), count % len(rotation))
            origin = jnp.where(best.cost < last[1].incumbent, BEST, origin)
            start = from_origin(key, genes, origin, jnp.where(origin == BASIN, batch.x[0], best.x))
            return self._descent_after(last[0], *start, batch), last[1]._replace(
                descending=jnp.array(True),
                descents=count,
                origin=origin,
                began=left,
                incumbent=best.cost,
            )

        has_moved_on = explorer.has_moved_on(state.portfolio, inner)
        # The descents of a fit are so short that a step between each two would halve their share.
        is_free = ~accounts.descending if is_a_plain_fit(batch) else ~descending
        is_due = is_free & self._is_due(genes, inner, accounts, batch, has_moved_on)
        return State(inner, *update_if(is_due, descend, (descent, accounts)))

    def _is_due(
        self,
        genes: Reals,
        inner: portfolio.State,
        accounts: Accounts,
        batch: Batch,
        has_moved_on: Array,
    ) -> Array:
        """Whether a descent is next: because they are owed one, or to polish a new best point."""
        left, budget = batch.evals_left, accounts.budget
        is_urgent = batch.constraints is not None or is_a_plain_fit(batch)
        is_open = self._explorer.is_past_opening(inner) | is_urgent
        is_open |= budget - left > budget // schedule.OPENING_PARTS
        is_owed = is_open & accounts.owes_a_descent(self._plan_for(batch)[1], genes.size, left)
        is_a_pause = has_moved_on | accounts.has_reached_the_finish(left)
        needs_polish = (inner.best.cost < accounts.incumbent) & is_a_pause
        return (is_owed | needs_polish) & self._can_descend(genes, batch)

    def is_mid_generation(self, state: State) -> Array:
        return self._explorer.is_mid_generation(state.portfolio)

    def absorb(self, genes: Reals, state: State, batch: Batch) -> State:
        """A new best point is where the next descent starts."""
        return state._replace(portfolio=self._explorer.absorb(genes, state.portfolio, batch))

    def extend(self, state: State, more: Array) -> State:
        old = state.accounts
        accounts = old._replace(budget=old.budget + more, began=old.began + more)
        return State(self._explorer.extend(state.portfolio, more), state.descent, accounts)

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        own = {"descents": state.accounts.descents}
        return self._explorer.diagnostics(genes, state.portfolio) | own
