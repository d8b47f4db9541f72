"""Finding a noisy run's best point, and measuring it without bias.

The least value seen is mostly luck. So about a tenth of the budget goes to audits, between steps
of the algorithm and at the end. An audit first races three candidates with equal evaluations:

0. the centre, a running mean of where the algorithm has been searching;
1. the point with the least value since the last audit;
2. the winner of the last audit.

The centre wins unless another's mean is clearly better or, failing that, its ranks are.

It then measures the winner afresh. Those values chose nothing, so their mean has no bias. If it
looks on target, more fresh values test that, twice as many for each later test, so that a run has
few chances to pass by luck. To end the run, by the target or the stall rule, is a choice too, so
the point is then measured once more. If that mean misses the target, the search goes on.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo._core.cost import infeasible_floor
from jaxevo._core.noise import Noise
from jaxevo.algorithms import Batch, abilities
from jaxevo.engine.run import noise, sign_test, stall, tally
from jaxevo.engine.run.state import Audit, Best, Phase, Run, has_stalled, reaches
from jaxevo.engine.run.tally import Tally
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values, cost_of, with_aux
from jaxevo.fast import choose, index_of_max, index_of_min, take, update_if
from jaxevo.fast.indexing import with_row
from jaxevo.fast.running import first_of
from jaxevo.spaces import Reals
from jaxevo.types import Genes, Genomes

CENTRE, LEAST_SEEN, HOLDER = range(3)
LEAST_EVALS = 5  # one for each candidate, and two for a mean with an error
_GAP = 40  # the search between audits, as a multiple of each candidate's evaluations
_FIRST_TEST = 32  # evaluations
_TEST_SHARE = 16  # a later test waits until the run has made this many times its evaluations
_MEMORY = 16  # the centre covers about the last sixteenth of the run
_CLEAR_LEAD = 2.5  # errors by which the sign test must favour a candidate over the centre
_SOME_LEAD = 1.0  # enough for the holder before the last audit, since once dropped it is lost


def check(task: Task) -> None:
    algorithm, size = task.algorithm, task.first_size
    if algorithm.several_objectives:
        raise ValueError(
            "A noisy objective must return one value; weigh several into one, or average each "
            "over fixed keys inside an objective that is not noisy."
        )
    if algorithm.uses_gradient:
        raise TypeError(
            f"This {algorithm.name} follows gradients, which noise would mislead; "
            "leave algorithm out, or use one without them, such as je.CMAES."
        )
    if task.max_evals < size + LEAST_EVALS:
        raise ValueError(
            f"max_evals={task.max_evals} leaves too little to measure a noisy objective after the "
            f"population of {size}; raise it to at least {size + LEAST_EVALS}."
        )


def reserve(task: Task) -> Array:
    """The evaluations of the last audit."""
    small = jnp.clip(task.max_evals // 4, LEAST_EVALS, 32)
    return jnp.maximum(task.max_evals // 16, small)


def _repeats(task: Task, evals: Array, slots: int) -> Array:
    """Each candidate's evaluations in an earlier audit. They grow as the gains get smaller."""
    by_time = jnp.minimum(evals // 256, task.max_evals // 1600)
    return jnp.maximum(jnp.maximum(by_time, jnp.minimum(slots // 4, task.max_evals // 160)), 4)


def _test_size(task: Task, run: Run, slots: int) -> Array:
    assert run.audit is not None
    doubled = _FIRST_TEST << jnp.minimum(run.audit.tests, 24)
    return jnp.maximum(doubled, 4 * _repeats(task, run.evals, slots))


def _estimates(task: Task, run: Run, tallies: Tally) -> tuple[Values, Array]:
    """For some tallies: their means as values, and their costs."""
    violation = None if run.best.values.violation is None else tallies.violation
    values = Values(tally.mean_of(tallies), violation)
    return values, cost_of(values, jnp.ones(len(values.fun), bool), task.maximize)


def first_keys(task: Task, number: Array, count: int) -> Array:
    run_key = random.fold_in(task.key, number)
    return noise.evaluation_keys(run_key, 0, count, task.noise is Noise.COMMON)


def for_the_algorithm(task: Task, batch: Batch) -> Batch:
    """Its budget ends where the last audit begins."""
    return batch._replace(evals_left=jnp.maximum(batch.evals_left - reserve(task), 0))


def begun(task: Task, run: Run, batch: Batch) -> Run:
    """A run after its first population. Until an audit, it reports the first usable point."""
    row, dtype = index_of_max(batch.cost < infeasible_floor(batch.cost.dtype)), batch.cost.dtype
    first = take(Best(batch.x, batch.cost, batch.values), row)
    audit = Audit(
        phase=jnp.int32(Phase.SEARCH),
        todo=8 * _repeats(task, run.evals, len(batch.x)),
        candidates=jnp.stack([run.best.genome, run.best.genome, first.genome]),
        least=run.best.cost,
        race=tally.empty((3,), dtype),
        measure=tally.empty((), dtype),
        error=jnp.full((), jnp.nan, dtype),
        on_target=jnp.array(False),
        generation=jnp.uint32(0),
        jump=jnp.zeros((), dtype),
        tests=jnp.int32(0),
        aux=first.values.aux,
        # A restart takes such a mean far away. Others go without the sign test, since the numbers
        # of `GA` and its kin may not change between releases.
        signs=sign_test.empty() if abilities.has_own_mean(task.algorithm) else None,
    )
    return run._replace(best=first, audit=audit)


def _begun_if_due(task: Task, audit: Audit, evals: Array, slots: int) -> Audit:
    left, repeats = task.max_evals - evals, _repeats(task, evals, slots)
    is_last = left <= reserve(task)
    is_due = is_last | ((audit.todo <= 0) & (left - reserve(task) > 4 * repeats))
    each = jnp.where(is_last, jnp.maximum(left // 8, 1), repeats)
    tallies, met = jax.tree.map(jnp.zeros_like, (audit.race, audit.signs))
    race = audit._replace(phase=jnp.int32(Phase.RACE), todo=3 * each, race=tallies, signs=met)
    # A budget that grew by less than an audit only sharpens the last one's mean.
    measure = audit._replace(phase=jnp.int32(Phase.MEASURE), todo=left)
    is_due &= (audit.phase == Phase.SEARCH) & (left > 0)
    return choose(is_due, choose(left < LEAST_EVALS, measure, race), audit)


def _candidate_of_each(audit: Audit, slots: int) -> Array:
    return jnp.where(
        audit.phase == Phase.RACE, (audit.todo - lax.iota(np.int32, slots)) % 3, HOLDER
    )


def ask(task: Task, key: Array, genes: Genes, run: Run) -> tuple[Genomes, Array, Array, Run]:
    """The algorithm's genomes or an audit's, their mask, their keys, and the run."""
    assert run.audit is not None
    slots = len(jax.eval_shape(task.algorithm.ask, key, genes, run.state)[1])
    audit = _begun_if_due(task, run.audit, run.evals, slots)
    searching = audit.phase == Phase.SEARCH

    def search(asked: tuple) -> tuple:
        genomes, mask, state = task.algorithm.ask(key, genes, asked[2])
        room = jnp.maximum(task.max_evals - run.evals - reserve(task), 0)
        return genomes.astype(asked[0].dtype), first_of(mask, room), state

    own = take(audit.candidates, _candidate_of_each(audit, slots))
    asked = own, lax.iota(np.int32, slots) < audit.todo, run.state
    genomes, mask, state = update_if(searching, search, asked)

    shared = searching & (task.noise is Noise.COMMON)
    generation = jnp.where(
        abilities.is_mid_generation(task.algorithm, run.state), audit.generation, run.step
    )
    keys = noise.evaluation_keys(run.key, jnp.where(shared, generation, run.step), slots, shared)
    return (
        genomes,
        mask,
        keys,
        run._replace(state=state, audit=audit._replace(generation=generation)),
    )


def tell(
    task: Task, key: Array, genes: Genes, run: Run, batch: Batch, best: Best, used: Array
) -> Run:
    """The run after the `used` values in `batch`, which it has counted already."""
    assert run.audit is not None
    searching, slots = run.audit.phase == Phase.SEARCH, len(batch.mask)
    own = for_the_algorithm(task, batch)
    state = update_if(searching, lambda old: task.algorithm.tell(key, genes, old, own), run.state)
    audit = before = run.audit
    run = run._replace(state=state)
    audit = choose(searching, _searched(task, genes, run, audit, batch), audit)
    audit = update_if(~searching, lambda audit: _tallied(task, audit, batch), audit)
    low, high = tally.extremes(batch.values.fun, batch.mask & jnp.isfinite(batch.values.fun))
    jump = jnp.where(high > low, high - low, audit.jump)
    audit = choose(used > 0, audit._replace(todo=audit.todo - used, jump=jump), before)

    # The algorithm's state is large, and stays out of these rare updates.
    lean = run._replace(state=None, audit=audit)
    is_over = ~searching & (used > 0) & (audit.todo <= 0)
    is_race = audit.phase == Phase.RACE
    lean = update_if(is_over & is_race, lambda run: _after_race(task, run, slots), lean)
    lean = update_if(is_over & ~is_race, lambda run: _after_measure(task, run, slots), lean)
    return lean._replace(state=state)


def with_points(task: Task, run: Run, batch: Batch, best: Best, is_news: Array) -> Run:
    """Points that were never asked for have one value each, so their best is only a candidate."""
    assert run.audit is not None
    return run._replace(audit=_with_least_seen(run.audit, batch))


def _with_least_seen(audit: Audit, batch: Batch) -> Audit:
    """With the best of `batch` as a candidate, if nothing since the last audit was better."""
    genome, cost = take((batch.x, batch.cost), index_of_min(batch.cost))
    candidates = choose(
        cost < audit.least, with_row(audit.candidates, LEAST_SEEN, genome), audit.candidates
    )
    return audit._replace(candidates=candidates, least=jnp.minimum(cost, audit.least))


def _searched(task: Task, genes: Genes, run: Run, audit: Audit, batch: Batch) -> Audit:
    if isinstance(genes, Reals):
        share = jnp.minimum(_MEMORY * jnp.sum(batch.mask, dtype=genes.dtype) / run.evals, 1)
        last = audit.candidates[CENTRE]
        centre = genes.repair(
            last + share * (abilities.sampling_mean(task.algorithm, genes, run.state, batch) - last)
        )
    else:  # other genomes have no mean
        centre = take(batch.x, index_of_min(batch.cost))
    return _with_least_seen(
        audit._replace(candidates=with_row(audit.candidates, CENTRE, centre)), batch
    )


def _tallied(task: Task, audit: Audit, batch: Batch) -> Audit:
    whose, is_race = _candidate_of_each(audit, len(batch.mask)), audit.phase == Phase.RACE
    race = [
        tally.with_values(take(audit.race, i), batch.values, batch.mask & (whose == i), task.sign)
        for i in range(3)
    ]
    if audit.signs is not None:
        audit = audit._replace(signs=sign_test.with_batch(audit.signs, batch, whose))
    if audit.aux is not None:
        counts = batch.mask & ~is_race & ~jnp.isnan(batch.values.fun)
        aux = take(batch.values.aux, index_of_max(counts))
        audit = audit._replace(aux=choose(jnp.any(counts), aux, audit.aux))
    return audit._replace(
        race=jax.tree.map(lambda *each: jnp.stack(each), *race),
        measure=tally.with_values(audit.measure, batch.values, batch.mask & ~is_race, task.sign),
    )


def _by_rank(met: Array, is_in_reach: Array, is_last: Array, dtype: np.dtype) -> Array:
    """The winner by rank, among the candidates whose means are in reach of the centre's."""
    centre_over_holder, least_over_centre, holder_over_least = sign_test.leads(met, dtype)
    holds = -centre_over_holder >= jnp.where(is_last, _CLEAR_LEAD, _SOME_LEAD)
    holds &= is_in_reach[HOLDER]
    overtakes = (least_over_centre >= _CLEAR_LEAD) & is_in_reach[LEAST_SEEN]
    overtakes &= ~holds | (-holder_over_least >= _SOME_LEAD)
    return jnp.where(overtakes, LEAST_SEEN, jnp.where(holds, HOLDER, CENTRE))


def _after_race(task: Task, run: Run, slots: int) -> Run:
    """The centre has the most evaluations behind it, so it wins unless it is clearly worse."""
    audit = run.audit
    assert audit is not None
    cost = _estimates(task, run, audit.race)[1]
    error = jnp.nan_to_num(tally.error_of(audit.race, jnp.zeros_like(audit.jump)), posinf=0)
    margin = 2 * jnp.hypot(error, error[CENTRE])
    winner = index_of_min(cost + jnp.where(lax.iota(np.int32, 3) == CENTRE, 0, margin))
    left = task.max_evals - run.evals
    if audit.signs is not None:
        is_in_reach = cost - margin <= cost[CENTRE]
        by_rank = _by_rank(audit.signs, is_in_reach, left <= reserve(task), cost.dtype)
        winner = jnp.where(winner == CENTRE, by_rank, winner)
    return run._replace(
        audit=audit._replace(
            phase=jnp.int32(Phase.MEASURE),
            todo=jnp.where(left <= reserve(task), left, _repeats(task, run.evals, slots)),
            candidates=with_row(audit.candidates, HOLDER, take(audit.candidates, winner)),
            least=jnp.full_like(audit.least, jnp.inf),
            measure=jax.tree.map(jnp.zeros_like, audit.measure),
        )
    )


def _after_measure(task: Task, run: Run, slots: int) -> Run:
    """The run with the holder's fresh mean as its best, and with what that calls for next."""
    audit = run.audit
    assert audit is not None
    values, cost = take(_estimates(task, run, jax.tree.map(lambda a: a[None], audit.measure)), 0)
    whole = with_aux(values._replace(excess=run.best.values.excess), audit.aux)
    best = Best(audit.candidates[HOLDER], cost, whole)
    has_failed, error = jnp.isnan(values.fun), tally.error_of(audit.measure, audit.jump)
    best, error = choose(has_failed, (run.best, audit.error), (best, error))
    run = run._replace(best=best, audit=audit._replace(error=error))
    return _with_next_phase(task, stall.noted(task, run, ~has_failed), cost, values, slots)


def _with_next_phase(task: Task, run: Run, cost: Array, values: Values, slots: int) -> Run:
    audit, left = run.audit, task.max_evals - run.evals
    assert audit is not None

    def is_beyond_by(margin: Array | float) -> Array:
        return reaches(task, cost + margin, values._replace(fun=values.fun + task.sign * margin))

    is_proven = is_beyond_by(tally.margin_of(audit.measure, audit.jump))
    looks_good = is_beyond_by(jnp.nan_to_num(tally.error_of(audit.measure, 0 * audit.jump)))
    size, repeats = _test_size(task, run, slots), _repeats(task, run.evals, slots)
    may_test = (audit.tests == 0) | (size <= run.evals // _TEST_SHARE)
    may_test &= size <= (left - reserve(task)) // 2

    was_test, was_final = audit.phase == Phase.TEST, audit.phase == Phase.CONFIRM
    is_final = was_final | (left == 0)
    is_confirmed = was_final & audit.on_target & is_beyond_by(0.0)
    on_target = (is_proven & (was_test | is_final)) | is_confirmed
    has_ended = on_target | jnp.where(was_final, ~audit.on_target, has_stalled(task, run))
    is_test_due = (audit.phase == Phase.MEASURE) & looks_good & may_test
    next_phases = (  # when, which, and of how many evaluations; the first that applies
        (has_ended & is_final, Phase.OVER, 0),
        (is_test_due, Phase.TEST, size),
        (has_ended, Phase.CONFIRM, jnp.minimum(jnp.where(on_target, size, 4 * repeats), left)),
    )
    phase, todo = jnp.int32(Phase.SEARCH), jnp.minimum(_GAP * repeats, run.evals)
    for applies, code, evals in reversed(next_phases):
        phase, todo = jnp.where(applies, code, phase), jnp.where(applies, evals, todo)
    goes_on_measuring = (phase == Phase.TEST) | (phase == Phase.CONFIRM)
    blank = jax.tree.map(jnp.zeros_like, audit.measure)
    return run._replace(
        audit=audit._replace(
            phase=phase,
            todo=todo,
            measure=choose(goes_on_measuring, blank, audit.measure),
            on_target=on_target,
            tests=audit.tests + was_test,
        )
    )
