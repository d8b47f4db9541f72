"""CMA-ES restarted at many scales, and a search along the axes."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import random
from jaxevo.algorithms import restarts
from jaxevo.algorithms.axes import EVALS_PER_AXIS, Sweep
from jaxevo.algorithms.base import Algorithm, Batch, size
from jaxevo.algorithms.breeding import best_of, better_of
from jaxevo.algorithms.cma import CMA, usual_population
from jaxevo.fast import choose, compute_once, update_if
from jaxevo.ops._common import Population
from jaxevo.spaces import Reals

FIRST, AXES, REFINE, SMALL, LARGE, FINISH = range(6)
_MOST_BLOCKS = 32
FULL_UP_TO = 100  # variables; beyond, a full covariance takes too long to learn


class Plan(NamedTuple):
    stage: Array
    began: Array  # `evals_left` when this stage began
    reserve: Array  # evaluations kept for the finish; 0 once it has begun
    lead: Array  # evaluations of large runs minus those of small ones
    blocks: Array  # of the last large run
    small_runs: Array
    settled: Array  # whether the best point comes from a run that converged


class State(NamedTuple):
    best: Population
    cma: CMA
    sweep: Sweep
    plan: Plan


class Portfolio(Algorithm[State]):
    """The global half of the default, `Relay`. It needs neither a gradient nor smoothness.

    1. CMA-ES from the best of the first population, until it converges.
    2. A global search along each axis from the best point, for as long as that finds new basins.
    3. Restarts of CMA-ES, which share the budget evenly between growing populations and small
       ones. Half of the small ones start at random orders of magnitude from zero, or from the
       bound nearest it. A run that is settling far above the best value is dropped early.
    4. With the last tenth of the budget, a local run from the best point, if it needs one.

    Above 100 variables CMA-ES learns only their scales. The history holds the `stage`: 0 and 1
    for the first two, 2 for a local run after them, 3 and 4 for small and large restarts, and 5
    for the finish.

    Args:
        population: Points in each ask, and the smallest population; 4 + 3 ln n by default.

    >>> import jaxevo as je
    >>> je.minimize(abs, je.Box(-1, 2), key=0, max_evals=200, algorithm=Portfolio()).algorithm
    'Portfolio'
    """

    population: int | None = size(None, 2, 10_000)

    _passes: ClassVar[int] = 1  # over all axes in vain, before a fruitful search along them ends

    def _cuts_short(self, genes: Reals, plan: Plan, left: Array) -> Array:
        """Whether a run of CMA-ES is to end before it has converged."""
        return jnp.array(False)

    def first_size(self, genes: Reals) -> int:
        return self.population or usual_population(genes.size)

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        best = best_of(batch)
        # With many variables a large population is rarely affordable, and its room slows each step.
        most = max(1, min(_MOST_BLOCKS, 2000 // genes.size))
        reach, one, zero = _wide_reach(genes), jnp.int32(1), jnp.int32(0)
        diagonal = genes.size > FULL_UP_TO
        cma = CMA.start(
            genes, best.x, reach, block=len(batch.x), most_blocks=most, diagonal=diagonal
        )
        left = jnp.int32(batch.evals_left)
        plan = Plan(jnp.int32(FIRST), left, left // 10, zero, one, zero, jnp.array(False))
        return State(best, cma, Sweep.start(genes, best.x), plan)

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        # CMA-ES samples in both cases: rarely for nothing, but a branch would copy its arrays.
        x, mask, cma = state.cma.ask(key, genes)
        along_axis = lambda _: state.sweep.ask(key, genes, state.best.x, len(x))  # noqa: E731
        x = update_if(state.plan.stage == AXES, along_axis, x)
        return x, mask, state._replace(cma=cma)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        plan, on_axes = state.plan, state.plan.stage == AXES
        told = best_of(batch)
        improved = told.cost < state.best.cost
        best = better_of(told, state.best)
        cma = update_if(~on_axes, lambda cma: cma.tell(genes, batch.cost, best.cost), state.cma)
        sweep = update_if(
            on_axes,
            lambda sweep: sweep.tell(genes, best.x, len(batch.x), self._passes),
            state.sweep,
        )

        leads = ~on_axes & (cma.progress.best <= best.cost)
        settled = (plan.settled & ~improved) | (leads & cma.progress.converged)
        over = jnp.where(on_axes, sweep.patience == 0, cma.progress.over)
        over |= self._cuts_short(genes, plan, batch.evals_left)
        late = (batch.evals_left < plan.reserve) & cma.samples.is_empty & ~settled
        plan = plan._replace(settled=settled, reserve=jnp.where(late, 0, plan.reserve))

        def hurry(cma: CMA) -> CMA:
            """A leading run finishes with the smallest population, keeping what it has learnt."""
            return cma.resized(genes, jnp.int32(1))

        state = State(best, update_if(late & leads, hurry, cma), sweep, plan)
        move_on = lambda state: _next_stage(key, genes, state, batch.evals_left, late)  # noqa: E731
        return update_if(over | (late & ~leads), move_on, state)

    def _is_mid_generation(self, state: State) -> Array:
        return ~state.cma.samples.is_empty

    def _joined_by(self, genes: Reals, state: State, batch: Batch) -> State:
        told = best_of(batch)
        plan = state.plan._replace(settled=state.plan.settled & (told.cost >= state.best.cost))
        return state._replace(best=better_of(told, state.best), plan=plan)

    def _extended(self, state: State, more: Array) -> State:
        plan = state.plan
        return state._replace(
            plan=plan._replace(began=plan.began + more, reserve=plan.reserve + more // 10)
        )

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        return {"stage": state.plan.stage}


def _wide_reach(genes: Reals) -> Array:
    """The best step shrinks with the number of variables, and many make it slow to adapt."""
    return (genes.init_upper - genes.init_lower) * min(0.2, 2 / genes.size**0.5)


def _next_stage(key: Array, genes: Reals, state: State, left: Array, late: Array) -> State:
    plan, most, population = state.plan, state.cma.most_blocks, state.cma.samples.block
    spent = plan.began - left
    lead = (
        plan.lead
        + jnp.where(plan.stage == LARGE, spent, 0)
        - jnp.where(plan.stage == SMALL, spent, 0)
    )
    # A large run must have time to converge.
    affordable = left // (population * (100 + 12 * genes.size))
    blocks = jnp.minimum(jnp.minimum(4 * plan.blocks, most), affordable)
    stage = jnp.where((lead <= 0) & (blocks > 1), LARGE, SMALL)
    stage = jnp.where((plan.stage == AXES) & (state.sweep.hops > 0), REFINE, stage)
    stage = jnp.where((plan.stage == FIRST) & (left // genes.size > EVALS_PER_AXIS), AXES, stage)
    stage = compute_once(jnp.where(late, FINISH, stage).astype(np.int32))

    u = random.uniform(key, (3, genes.size), genes.dtype)
    span, anywhere = restarts.span(genes), restarts.anywhere(genes, u)
    small = choose(
        plan.small_runs % 2 == 0,
        restarts.by_magnitude(genes, u),
        (anywhere, _wide_reach(genes) * jnp.exp(-3 * u[2, 0])),
    )
    start = choose(stage == LARGE, (anywhere, _wide_reach(genes)), small)
    x, reach = choose((stage == REFINE) | (stage == FINISH), (state.best.x, span / 500), start)

    is_large = stage == LARGE
    plan = plan._replace(
        stage=stage,
        began=left,
        lead=lead,
        blocks=jnp.where(is_large, blocks, plan.blocks),
        small_runs=plan.small_runs + (stage == SMALL).astype(np.int32),
    )
    cma = state.cma.restarted(genes, x, reach, jnp.where(is_large, blocks, 1))
    return State(state.best, cma, Sweep.start(genes, state.best.x), plan)
