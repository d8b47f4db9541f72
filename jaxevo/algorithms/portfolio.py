"""CMA-ES restarted at many scales, and searches of few variables. `stages/` has their order."""

import functools
import typing
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo import random
from jaxevo.algorithms import schedule
from jaxevo.algorithms.abilities import Absorbs, PlansBudget, SpansSteps
from jaxevo.algorithms.base import Algorithm, Batch, size
from jaxevo.algorithms.breeding import best_of, better_of
from jaxevo.algorithms.cma import usual_population
from jaxevo.algorithms.stages.order import (
    AXES,
    FIRST,
    GROUP,
    GROUPING,
    REFINE,
    STAGES,
    Plan,
    Situation,
    Stage,
    wide_reach,
)
from jaxevo.algorithms.stages.searchers import Context, Searcher, Searchers
from jaxevo.fast import choose, compute_once, update_if
from jaxevo.ops._common import Population
from jaxevo.spaces import Reals
from jaxevo.types import PyTree


class State(NamedTuple):
    best: Population
    searchers: Searchers
    plan: Plan


def _is_active(searcher: Searcher, stage: Array) -> Array:
    own = [each.number for each in STAGES if isinstance(searcher, each.searcher)]
    return functools.reduce(jnp.logical_or, [stage == number for number in own])


class Portfolio(Algorithm[State], Absorbs, PlansBudget, SpansSteps):
    """The global half of the default, `Relay`. It needs neither a gradient nor smoothness.

    1. If the budget allows, a test of which variables interact. It takes 2 n evaluations if all
       do, and at most a tenth of the budget.
    2. CMA-ES from the best of the first population, until it converges.
    3. If the objective is a sum over groups of variables: differential evolution in each small
       group, until a lap of them gains nothing. It comes before 2 if every group is small.
    4. A global search along each axis from the best point, for as long as that finds new basins.
       It comes before 2 if no variables interact.
    5. Restarts of CMA-ES, which share the budget evenly between growing populations and small
       ones. Half of the small ones start at random orders of magnitude from zero, or from the
       bound nearest it. A run that is settling far above the best value is dropped early.
    6. With the last tenth of the budget, a local run from the best point, if it needs one.

    Above 100 variables CMA-ES learns only their scales. The history holds the `stage`: 0 for the
    first CMA-ES, 1 for the axes, 2 for a local run after them, 3 and 4 for small and large
    restarts, 5 for the finish, 6 for the test, and 7 for a group.

    Args:
        population: Points in each ask, and the smallest population; 4 + 3 ln n by default.

    >>> import jaxevo as je
    >>> je.minimize(abs, je.Box(-1, 2), key=0, max_evals=200, algorithm=Portfolio()).algorithm
    'Portfolio'
    """

    population: int | None = size(None, 2, 10_000)

    _passes: ClassVar[int] = 1  # over all axes in vain, before a fruitful search along them ends

    @property
    def _stages(self) -> tuple[Stage, ...]:
        return STAGES

    def _cuts_short(self, genes: Reals, plan: Plan, left: Array) -> Array:
        """Whether a run of CMA-ES is to end before it has converged."""
        return jnp.array(False)

    def first_size(self, genes: Reals) -> int:
        return self.population or usual_population(genes.size)

    def _context(self, genes: Reals, best: Population) -> Context:
        return Context(genes, best, self.first_size(genes), self._passes)

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        context, kinds = self._context(genes, best_of(batch)), typing.get_type_hints(Searchers)
        searchers = Searchers(*(kind.first(context, wide_reach(genes)) for kind in kinds.values()))
        plan = Plan.start(jnp.int32(batch.evals_left), context.best.cost)
        now = Situation.of(context, searchers, plan, jnp.array(False), jnp.zeros((3, genes.size)))
        # The searchers of these two stand ready.
        opening = [each for each in self._stages if each.number in (GROUPING, FIRST)]
        return State(context.best, searchers, plan.entered(_first_that_applies(opening, now)))

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        context, later = self._context(genes, state.best), []
        asked: PyTree = None
        for each in state.searchers:
            x, mask, own = each.ask(key, context, _is_active(each, state.plan.stage), asked)
            asked = x, mask
            later.append(own)
        return asked[0], asked[1], state._replace(searchers=Searchers._make(later))

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        told, plan, left = best_of(batch), state.plan, batch.evals_left
        context = self._context(genes, better_of(told, state.best))
        searchers = Searchers._make(
            update_if(_is_active(each, plan.stage), lambda old: old.tell(context, batch), each)
            for each in state.searchers
        )
        is_over = self._cuts_short(genes, plan, left)
        for each in searchers:
            is_over |= _is_active(each, plan.stage) & each.is_over

        # The end of the budget goes to a local run from the best point, unless that has converged.
        by_cma, progress = searchers.by_cma, searchers.by_cma.cma.progress
        leads = _is_active(by_cma, plan.stage) & (progress.best <= context.best.cost)
        settled = (plan.settled & ~(told.cost < state.best.cost)) | (leads & progress.converged)
        is_late = (left < plan.reserve) & by_cma.cma.samples.is_empty & ~settled
        plan = plan._replace(settled=settled, reserve=jnp.where(is_late, 0, plan.reserve))
        by_cma = update_if(is_late & leads, lambda old: old.hurried(genes), by_cma)

        def next_stage(state: State) -> State:
            u = random.uniform(key, (3, genes.size), genes.dtype)
            own, plan = context._replace(best=state.best), state.plan.closed(left, state.best.cost)
            return _begun(self._stages, Situation.of(own, state.searchers, plan, is_late, u))

        state = State(context.best, searchers._replace(by_cma=by_cma), plan)
        return update_if(is_over | (is_late & ~leads), next_stage, state)

    def sit_out(self, state: State, batch: Batch) -> State:
        """After a batch of a local search beside it, which does the job of a small run."""
        used = jnp.sum(batch.mask, dtype=state.plan.lead.dtype)
        plan = state.plan._replace(began=state.plan.began - used, lead=state.plan.lead - used)
        return State(better_of(best_of(batch), state.best), state.searchers, plan)

    def is_past_opening(self, state: State) -> Array:
        return (state.plan.stage > AXES) & (state.plan.stage != GROUPING)

    def has_moved_on(self, before: State, after: State) -> Array:
        """Whether a tell has begun another stage, after one that may leave a point to polish."""
        was, now = before.plan.stage, after.plan.stage
        goes_on = (was == GROUPING) | ((was == GROUP) & (now == GROUP))
        return (before.plan.began != after.plan.began) & ~goes_on

    def is_mid_generation(self, state: State) -> Array:
        return ~state.searchers.by_cma.cma.samples.is_empty

    def absorb(self, genes: Reals, state: State, batch: Batch) -> State:
        told = best_of(batch)
        plan = state.plan._replace(settled=state.plan.settled & (told.cost >= state.best.cost))
        return state._replace(best=better_of(told, state.best), plan=plan)

    def extend(self, state: State, more: Array) -> State:
        plan = state.plan
        reserve = plan.reserve + more // schedule.FINISH_PARTS
        return state._replace(plan=plan._replace(began=plan.began + more, reserve=reserve))

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        return {"stage": state.plan.stage}


def _first_that_applies(stages: Sequence[Stage], now: Situation) -> Array:
    """Its number. The last one is taken in any case."""
    number = jnp.int32(stages[-1].number)
    for stage in reversed(stages[:-1]):
        number = jnp.where(stage.when(now), stage.number, number)
    return compute_once(number)


def _begun(stages: Sequence[Stage], now: Situation) -> State:
    """With the next stage's searcher started. The others keep what they have found."""
    number, start = _first_that_applies(stages, now), stages[-1].start(now)
    for stage in stages[:-1]:
        start = choose(number == stage.number, stage.start(now), start)
    searchers = Searchers._make(
        choose(_is_active(each, number), each.started(now.context, start), each)
        for each in now.searchers
    )
    return State(now.context.best, searchers, now.plan_with(number, start))


class Explorer(Portfolio):
    """`Portfolio` where descents can finish what it finds."""

    _passes = schedule.AXES_PASSES

    @property
    def _stages(self) -> tuple[Stage, ...]:
        """A descent follows the search along the axes, so a local run would gain nothing."""
        return tuple(each for each in STAGES if each.number != REFINE)

    def _cuts_short(self, genes: Reals, plan: Plan, left: Array) -> Array:
        spent = plan.began - left
        is_long = spent // genes.size > schedule.FIRST_RUN_EVALS
        return (plan.stage == FIRST) & is_long & (left // 2 > spent)
