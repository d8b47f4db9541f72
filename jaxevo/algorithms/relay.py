"""The default for real variables: descents and `Portfolio`, taking turns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import random
from jaxevo.algorithms import portfolio
from jaxevo.algorithms.base import Batch
from jaxevo.algorithms.breeding import best_of, better_of
from jaxevo.algorithms.newton import Descending, Descent
from jaxevo.algorithms.portfolio import Portfolio
from jaxevo.algorithms.sqp import new_start, usual_reach
from jaxevo.fast import choose, take, update_if
from jaxevo.spaces import Reals

# Where a descent starts: at a new best point if there is one, and otherwise by this rotation.
# SMALL is by magnitude, and PART redraws only some of the best point's variables.
BEST, BASIN, ANYWHERE, SMALL, PART_ANYWHERE, PART_SMALL = range(6)
_ROTATION = ANYWHERE, SMALL, PART_SMALL, ANYWHERE, BASIN, PART_ANYWHERE, PART_SMALL
_SHORT_ROTATION = BASIN, SMALL, ANYWHERE, ANYWHERE  # for the few that differences can afford
_LONGEST = 100  # evaluations for each variable, unless an eighth of the budget is more


def _is_clearly_below(cost: Array, other: Array) -> Array:
    return cost + 1e-6 * jnp.abs(cost) < other


def _start(key: Array, genes: Reals, origin: Array, x: Array) -> tuple[Array, Array]:
    """A point and a reach: `x`, with none, a third or all of its variables drawn afresh."""
    u, reach = random.uniform(key, (4, genes.size), genes.dtype), usual_reach(genes)
    drawn = new_start(u, genes, (origin == SMALL) | (origin == PART_SMALL))
    afresh = (origin > BASIN) & ((origin < PART_ANYWHERE) | (u[3] < 1 / 3))
    return choose(afresh, drawn, (x, jnp.minimum(reach, jnp.abs(x) + reach / 1000)))


class _Explorer(Portfolio):
    """`Portfolio` where descents can finish what it finds."""

    _passes = 2

    def _cuts_short(self, genes: Reals, plan: portfolio.Plan, left: Array) -> Array:
        """On a rugged function, the small first run could creep on for the whole budget."""
        spent = plan.began - left
        return (plan.stage == portfolio.FIRST) & (spent // genes.size > 350) & (left // 2 > spent)


class Turns(NamedTuple):
    """Whose turn it is, and the accounts that decide it."""

    descending: Array
    descents: Array  # begun so far
    origin: Array  # of the last one
    budget: Array
    began: Array  # `evals_left` when the last descent began
    charged: Array  # evaluations; a descent that found a better point pays for a quarter of its own
    rival: Array  # the least cost when the last descent began or, once it has converged, ended
    descents_lead: Array  # whether one from a random start found the best basin

    def after_descending(self, descent: Descent, least: Array, left: Array) -> "Turns":
        spent, gained = self.began - left, _is_clearly_below(least, self.rival)
        longest = jnp.maximum(min(_LONGEST * len(descent.reach), 2**30), self.budget // 8)
        # One that could not get going shows that slopes are of no use here.
        price = jnp.where(descent.steps < 3, 8 * jnp.minimum(spent, 2**26), spent)
        is_own_find = gained & (self.origin > BASIN)
        ended = self._replace(
            descending=jnp.array(False),
            charged=jnp.minimum(self.charged, 2**30) + jnp.where(gained, price // 4, price),
            rival=jnp.where(descent.is_over, least, jnp.inf),
            descents_lead=self.descents_lead | is_own_find,
        )
        return choose(descent.is_over | (spent > longest), ended, self)


class State(NamedTuple):
    portfolio: portfolio.State  # whose `best` is that of both
    descent: Descent
    turns: Turns


class Relay(Descending[State]):
    """What `minimize` runs on a `Box` when no algorithm is named: `SQP` and `Portfolio` in turns.

    1. One descent from the best of the first population, `x0` included. On a smooth problem with
       one basin, that is the whole search.
    2. `Portfolio`, which needs neither smoothness nor a gradient.
    3. More descents between its steps: from each new best point, from the basin that it is in, from
       random starts, and from the best point with some variables drawn afresh.

    Descents get 6% of the evaluations: 10% with exact gradients, and 35% with constraints. While
    they hold the best point they get 30%, or 60% with either. They get far less if they fail at
    once, and 5% past 5,000 evaluations a variable, since they ask for few points at a time.

    The history holds `descents`, and `Portfolio`'s `stage`.

    Args:
        population, gradient: As in `SQP`.

    >>> import jaxevo as je
    >>> je.minimize(abs, je.Box(-1, 2), key=0, max_evals=200).algorithm
    'Relay'
    """

    @property
    def _portfolio(self) -> Portfolio:
        return _Explorer(population=self.population)

    def wants_gradient(self, state: State) -> Array:
        return state.turns.descending & state.descent.wants_gradient

    def _can_descend(self, genes: Reals, batch: Batch) -> Array:
        """Whether the budget allows for a few gradients."""
        return self.uses_gradient | (batch.evals_left // 5 >= genes.size)

    def _has_many_descents(self, batch: Batch) -> bool:
        """Exact gradients make them cheap, and constraints make them necessary."""
        return self.uses_gradient or batch.constraints is not None

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        inner, left = self._portfolio.init(key, genes, batch), jnp.int32(batch.evals_left)
        turns = Turns(
            descending=self._can_descend(genes, batch),
            descents=jnp.int32(1),
            origin=jnp.int32(ANYWHERE),
            budget=left,
            began=left,
            charged=jnp.int32(0),
            rival=jnp.full((), jnp.inf, genes.dtype),
            descents_lead=jnp.array(False),
        )
        descent = Descent.start(inner.best.x, usual_reach(genes), batch, self.uses_gradient)
        return State(inner, descent, turns)

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        asked = *state.descent.ask(genes, self.first_size(genes)), state.portfolio
        x, mask, inner = update_if(
            ~state.turns.descending, lambda asked: self._portfolio.ask(key, genes, asked[2]), asked
        )
        return x, mask, state._replace(portfolio=inner)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        (inner, descent, turns), began = state, state.portfolio.plan.began
        exploring = ~turns.descending
        inner = update_if(
            exploring, lambda old: self._portfolio.tell(key, genes, old, batch), inner
        )
        descent = update_if(~exploring, lambda old: old.tell(genes, batch, turns.rival), descent)
        best = better_of(best_of(batch), inner.best)

        lead = turns.descents_lead & ~_is_clearly_below(best.cost, turns.rival)
        after = turns.after_descending(descent, best.cost, batch.evals_left)
        turns = choose(exploring, turns._replace(descents_lead=lead), after)

        def descend(last: tuple[Descent, Turns]) -> tuple[Descent, Turns]:
            count = last[1].descents + 1
            rotation = _ROTATION if self._has_many_descents(batch) else _SHORT_ROTATION
            origin = take(jnp.asarray(rotation, np.int32), count % len(rotation))
            origin = jnp.where(best.cost < last[1].rival, BEST, origin)
            start = _start(key, genes, origin, jnp.where(origin == BASIN, batch.x[0], best.x))
            return Descent.start(*start, batch, self.uses_gradient), last[1]._replace(
                descending=jnp.array(True),
                descents=count,
                origin=origin,
                began=batch.evals_left,
                rival=best.cost,
            )

        # Descents do the job of Portfolio's small runs, so they count as those do.
        used = jnp.where(exploring, 0, jnp.sum(batch.mask, dtype=np.int32))
        plan = inner.plan._replace(began=inner.plan.began - used, lead=inner.plan.lead - used)
        inner = inner._replace(best=best, plan=plan)
        is_due = exploring & self._is_due(genes, inner, turns, batch, inner.plan.began != began)
        return State(inner, *update_if(is_due, descend, (descent, turns)))

    def _is_due(
        self, genes: Reals, inner: portfolio.State, turns: Turns, batch: Batch, new_stage: Array
    ) -> Array:
        """Whether a descent is next."""
        left, is_constrained = batch.evals_left, batch.constraints is not None
        spent, last_tenth = turns.budget - left, turns.budget // 10
        usual = np.float32(0.35 if is_constrained else 0.1 if self.uses_gradient else 0.06)
        leading = np.float32(0.6 if self._has_many_descents(batch) else 0.3)
        early = jnp.minimum(spent, min(5000 * genes.size, 2**30))
        share = jnp.where(turns.descents_lead, leading, usual)
        allowed = (share * early.astype(np.float32)).astype(np.int32) + (spent - early) // 20
        # Portfolio's first two stages solve most problems that it can solve at all.
        is_open = is_constrained | (inner.plan.stage > portfolio.AXES) | (spent > turns.budget // 4)
        is_owed = is_open & (turns.charged < allowed)
        is_late = (left < last_tenth) & (turns.began >= last_tenth)
        needs_polish = (inner.best.cost < turns.rival) & (new_stage | is_late)
        return (is_owed | needs_polish) & self._can_descend(genes, batch)

    def _is_mid_generation(self, state: State) -> Array:
        return self._portfolio._is_mid_generation(state.portfolio)

    def _joined_by(self, genes: Reals, state: State, batch: Batch) -> State:
        """A new best point is where the next descent starts."""
        return state._replace(portfolio=self._portfolio._joined_by(genes, state.portfolio, batch))

    def _extended(self, state: State, more: Array) -> State:
        turns = state.turns._replace(
            budget=state.turns.budget + more, began=state.turns.began + more
        )
        return State(self._portfolio._extended(state.portfolio, more), state.descent, turns)

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        own = {"descents": state.turns.descents}
        return self._portfolio.diagnostics(genes, state.portfolio) | own
