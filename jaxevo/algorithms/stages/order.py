"""What `Portfolio` does next when a stage is over. `STAGES`, at the end, is its whole plan."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo.algorithms import schedule, starts
from jaxevo.algorithms.stages.axes import EVALS_PER_AXIS
from jaxevo.algorithms.stages.grouping import slots_per_variable
from jaxevo.algorithms.stages.searchers import (
    AlongAxes,
    ByCMA,
    ByDE,
    Context,
    InPairs,
    Searcher,
    Searchers,
    StartingPoint,
)
from jaxevo.algorithms.stages.tour import Groups, Tour, Turn
from jaxevo.fast import choose, compute_once
from jaxevo.spaces import Reals

FIRST, AXES, REFINE, SMALL, LARGE, FINISH, GROUPING, GROUP = range(8)  # as the history shows them
_ONCE = 1 << FIRST | 1 << AXES | 1 << GROUPING


class Plan(NamedTuple):
    """The accounts that decide the next stage."""

    stage: Array
    began: Array  # `evals_left` when this stage began
    reserve: Array  # evaluations kept for the finish; 0 once it has begun
    lead: Array  # evaluations of large runs minus those of small ones
    blocks: Array  # of the last large run
    small_runs: Array
    settled: Array  # whether the best point comes from a run that converged
    pending: Array  # a bit for each stage that runs only once, until it has begun
    tour: Tour

    @classmethod
    def start(cls, left: Array, cost: Array) -> "Plan":
        zero, one, reserve = jnp.int32(0), jnp.int32(1), left // schedule.FINISH_PARTS
        counts = zero, one, zero, jnp.array(False), jnp.int32(_ONCE)
        return cls(jnp.int32(FIRST), left, reserve, *counts, Tour.start(cost))

    def awaits(self, stage: int) -> Array:
        return self.pending & (1 << stage) != 0

    def closed(self, left: Array, cost: Array) -> "Plan":
        """With the stage's evaluations booked. Each large run buys the groups another lap."""
        spent = self.began - left
        lead = self.lead + jnp.where(self.stage == LARGE, spent, 0)
        lead -= jnp.where(self.stage == SMALL, spent, 0)
        tour = self.tour.renewed_if(self.tour.has_gained(cost) | (self.stage == LARGE))
        return self._replace(began=left, lead=lead, tour=tour)

    def entered(self, stage: Array) -> "Plan":
        return self._replace(stage=stage, pending=self.pending & ~(1 << stage))


class Situation(NamedTuple):
    """Between two stages."""

    context: Context
    searchers: Searchers
    plan: Plan  # closed, but still with the stage that is over
    is_late: Array
    u: Array  # uniform numbers, as in `algorithms/starts.py`
    groups: Groups
    turn: Turn  # of the next group

    @classmethod
    def of(
        cls, context: Context, searchers: Searchers, plan: Plan, is_late: Array, u: Array
    ) -> "Situation":
        found = searchers.in_pairs.grouping
        sizes = jnp.where(plan.awaits(GROUPING), 0, found.sizes)
        groups = Groups.of(found.labels, sizes, found.effective)
        turn = plan.tour.next_turn(groups, plan.began - plan.reserve, context.slots)
        return cls(context, searchers, plan, is_late, u, groups, compute_once(turn))

    def plan_with(self, stage: Array, start: StartingPoint) -> Plan:
        """The plan once `stage` has begun."""
        plan = self.plan
        return plan.entered(stage)._replace(
            blocks=jnp.where(stage == LARGE, start.blocks, plan.blocks),
            small_runs=plan.small_runs + (stage == SMALL),
            tour=choose(
                stage == GROUP, plan.tour.began(self.turn, self.context.best.cost), plan.tour
            ),
        )

    @property
    def large_blocks(self) -> Array:
        """Of the next large run, which must have time to converge."""
        (genes, _, slots, _), (fixed, per_variable) = self.context, schedule.LARGE_GENERATIONS
        affordable = self.plan.began // (slots * (fixed + per_variable * genes.size))
        most = self.searchers.by_cma.cma.most_blocks
        return jnp.minimum(jnp.minimum(schedule.GROWTH * self.plan.blocks, most), affordable)


def wide_reach(genes: Reals) -> Array:
    return starts.span(genes) * min(schedule.WIDE_REACH, schedule.WIDE_LENGTH / genes.size**0.5)


def _near_the_best(now: Situation) -> StartingPoint:
    genes, best, *_ = now.context
    return StartingPoint(best.x, starts.span(genes) / schedule.NEAR_PARTS, jnp.int32(1))


def _wide_from_the_first_best(now: Situation) -> StartingPoint:
    """Not from the best point since, whose basin has been searched."""
    x = now.searchers.in_pairs.grouping.base.x
    return StartingPoint(x, wide_reach(now.context.genes), jnp.int32(1))


def _next_group(now: Situation) -> StartingPoint:
    return _near_the_best(now)._replace(free=now.turn.free, evals=now.turn.evals)


def _large_and_wide(now: Situation) -> StartingPoint:
    genes = now.context.genes
    return StartingPoint(starts.anywhere(genes, now.u), wide_reach(genes), now.large_blocks)


def _small_at_any_scale(now: Situation) -> StartingPoint:
    """By turns at random orders of magnitude from zero, and anywhere with a random step."""
    genes, u = now.context.genes, now.u
    anywhere = (
        starts.anywhere(genes, u),
        wide_reach(genes) * jnp.exp(-schedule.SMALL_DEPTH * u[2, 0]),
    )
    x, reach = choose(now.plan.small_runs % 2 == 0, starts.by_magnitude(genes, u), anywhere)
    return StartingPoint(x, reach, jnp.int32(1))


def _affords_a_sweep(now: Situation) -> Array:
    return now.plan.began // now.context.genes.size > EVALS_PER_AXIS


def _can_group(now: Situation) -> Array:
    """If it is cheap, and the budget is enough to use what it finds."""
    n, slots = now.context.genes.size, now.context.slots
    is_cheap = now.plan.began // n // schedule.GROUPING_PARTS >= slots_per_variable(n, slots)
    return now.plan.awaits(GROUPING) & is_cheap & _affords_a_sweep(now) & (n > 1)


def _is_a_groups_turn(now: Situation) -> Array:
    """Before CMA-ES has had its run, only if the small groups are all that there is."""
    return now.turn.is_due & (jnp.all(now.groups.is_small) | ~now.plan.awaits(FIRST))


def _can_sweep(now: Situation) -> Array:
    """At once if no two variables interact, and otherwise after CMA-ES has had its run."""
    is_separable = jnp.all(now.groups.sizes == 1)
    return now.plan.awaits(AXES) & (
        is_separable | (~now.plan.awaits(FIRST) & _affords_a_sweep(now))
    )


def _changed_basin(now: Situation) -> Array:
    return (now.plan.stage == AXES) & (now.searchers.along_axes.sweep.hops > 0)


def _large_runs_are_behind(now: Situation) -> Array:
    return (now.plan.lead <= 0) & (now.large_blocks > 1)


class Stage(NamedTuple):
    number: int
    searcher: type[Searcher]
    start: Callable[[Situation], StartingPoint]
    when: Callable[[Situation], Array]


#: The next stage is the first that applies. A search opens with `GROUPING` or else `FIRST`.
STAGES = (
    Stage(FINISH, ByCMA, _near_the_best, when=lambda now: now.is_late),
    Stage(GROUPING, InPairs, _near_the_best, when=_can_group),
    Stage(REFINE, ByCMA, _near_the_best, when=_changed_basin),
    Stage(GROUP, ByDE, _next_group, when=_is_a_groups_turn),
    Stage(AXES, AlongAxes, _near_the_best, when=_can_sweep),
    Stage(FIRST, ByCMA, _wide_from_the_first_best, when=lambda now: now.plan.awaits(FIRST)),
    Stage(LARGE, ByCMA, _large_and_wide, when=_large_runs_are_behind),
    Stage(SMALL, ByCMA, _small_at_any_scale, when=lambda now: jnp.array(True)),
)
