"""Finding a noisy run's best point, and measuring it without bias.

The least value seen is mostly luck. So about a tenth of the budget goes to audits, between steps
of the algorithm and at the end. An audit first races three candidates with equal evaluations:

0. the centre, a running mean of where the algorithm has been searching;
1. the point with the least value since the last audit;
2. the winner of the last audit.

It then measures the winner afresh. Those values chose nothing, so their mean has no bias. If it
would end the run, by the target or the stall rule, that is a choice too, and it is measured again.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.cost import infeasible_floor
from jaxevo.algorithms import Batch
from jaxevo.engine.run import noise, stall
from jaxevo.engine.run.state import Audit, Best, Phase, Run, Tally, has_stalled
from jaxevo.engine.run.task import Noise, Task
from jaxevo.engine.run.values import Values, cost_of
from jaxevo.fast import choose, index_of_max, index_of_min, take, update_if
from jaxevo.fast.indexing import with_row
from jaxevo.fast.running import first_of
from jaxevo.spaces import Reals
from jaxevo.types import Genes, Genomes

CENTRE, LUCKIEST, HOLDER = range(3)
LEAST_EVALS = 5  # one for each candidate, and two for a mean with an error
_GAP = 40  # the search between audits, as a multiple of each candidate's evaluations
_MEMORY = 16  # the centre covers about the last sixteenth of the run


def reserve(task: Task) -> Array:
    """The evaluations of the last audit."""
    small = jnp.clip(task.max_evals // 4, LEAST_EVALS, 32)
    return jnp.maximum(task.max_evals // 16, small)


def _repeats(task: Task, evals: Array, slots: int) -> Array:
    """Each candidate's evaluations in an earlier audit. They grow as the gains get smaller."""
    by_time = jnp.minimum(evals // 256, task.max_evals // 1600)
    return jnp.maximum(jnp.maximum(by_time, jnp.minimum(slots // 4, task.max_evals // 160)), 4)


def _no_values(shape: tuple[int, ...], dtype: np.dtype) -> Tally:
    return Tally(*[jnp.zeros(shape, dtype)] * len(Tally._fields))


def _with_values(tally: Tally, values: Values, mask: Array) -> Tally:
    """Chan's update of a mean and a sum of squares. A NaN is a failure, and counts for nothing."""
    fun, counted = values.fun, mask & jnp.isfinite(values.fun)
    more = jnp.sum(counted, dtype=fun.dtype)
    count, mean = tally.size + more, jnp.sum(jnp.where(counted, fun, 0)) / jnp.maximum(more, 1)
    shift, share = jnp.where(more > 0, mean - tally.mean, 0), more / jnp.maximum(count, 1)
    squares = jnp.sum(jnp.where(counted, fun - mean, 0) ** 2) + tally.size * share * shift * shift
    violation = 0 if values.violation is None else values.violation
    return Tally(
        size=count,
        mean=tally.mean + share * shift,
        squares=tally.squares + squares,
        infinity=tally.infinity + jnp.sum(jnp.where(mask & jnp.isinf(fun), fun, 0)),
        violation=jnp.maximum(
            tally.violation, jnp.max(jnp.where(mask & ~jnp.isnan(fun), violation, 0))
        ),
    )


def _estimates(task: Task, tally: Tally) -> tuple[Values, Array, Array]:
    """For some tallies: their means as values, their costs, and their standard errors."""
    mean = jnp.where(tally.size > 0, tally.mean, jnp.nan)
    values = Values(jnp.where(tally.infinity == 0, mean, tally.infinity), tally.violation)
    error = jnp.sqrt(tally.squares / (tally.size * (tally.size - 1)))
    cost = cost_of(values, jnp.ones(len(mean), bool), task.maximize)
    return values, cost, jnp.where(tally.size > 1, error, jnp.nan)


def begun(task: Task, run: Run, batch: Batch) -> Run:
    """A run after its first population. Until an audit, it reports the first usable point."""
    row, dtype = index_of_max(batch.cost < infeasible_floor(batch.cost.dtype)), batch.cost.dtype
    first = take(Best(batch.x, batch.cost, batch.values), row)
    audit = Audit(
        phase=jnp.int32(Phase.SEARCH),
        todo=8 * _repeats(task, run.evals, len(batch.x)),
        candidates=jnp.stack([run.best.genome, run.best.genome, first.genome]),
        least=run.best.cost,
        race=_no_values((3,), dtype),
        measure=_no_values((), dtype),
        error=jnp.full((), jnp.nan, dtype),
        on_target=jnp.array(False),
        generation=jnp.uint32(0),
    )
    return run._replace(best=first, audit=audit)


def _begun_if_due(task: Task, audit: Audit, evals: Array, slots: int) -> Audit:
    left, repeats = task.max_evals - evals, _repeats(task, evals, slots)
    is_last = left <= reserve(task)
    is_due = is_last | ((audit.todo <= 0) & (left - reserve(task) > 4 * repeats))
    each = jnp.where(is_last, jnp.maximum(left // 8, 1), repeats)
    race = audit._replace(
        phase=jnp.int32(Phase.RACE), todo=3 * each, race=jax.tree.map(jnp.zeros_like, audit.race)
    )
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
    generation = jnp.where(task.algorithm._is_mid_generation(run.state), audit.generation, run.step)
    keys = noise.evaluation_keys(run.key, jnp.where(shared, generation, run.step), slots, shared)
    return (
        genomes,
        mask,
        keys,
        run._replace(state=state, audit=audit._replace(generation=generation)),
    )


def tell(task: Task, key: Array, genes: Genes, run: Run, batch: Batch, used: Array) -> Run:
    """The run after the `used` values in `batch`, which it has counted already."""
    assert run.audit is not None
    searching, slots = run.audit.phase == Phase.SEARCH, len(batch.mask)
    own = batch._replace(evals_left=jnp.maximum(batch.evals_left - reserve(task), 0))
    state = update_if(searching, lambda old: task.algorithm.tell(key, genes, old, own), run.state)
    audit = before = run.audit
    run = run._replace(state=state)
    audit = choose(searching, _searched(task, genes, run, audit, batch), _tallied(audit, batch))
    audit = choose(used > 0, audit._replace(todo=audit.todo - used), before)

    # The algorithm's state is large, and stays out of these rare updates.
    lean, is_over = (
        run._replace(state=None, audit=audit),
        ~searching & (used > 0) & (audit.todo <= 0),
    )
    is_race = audit.phase == Phase.RACE
    lean = update_if(is_over & is_race, lambda run: _after_race(task, run, slots), lean)
    lean = update_if(is_over & ~is_race, lambda run: _after_measure(task, run, slots), lean)
    return lean._replace(state=state)


def with_luckiest(audit: Audit, batch: Batch) -> Audit:
    """With the best of `batch` as a candidate, if nothing since the last audit was better."""
    genome, cost = take((batch.x, batch.cost), index_of_min(batch.cost))
    candidates = choose(
        cost < audit.least, with_row(audit.candidates, LUCKIEST, genome), audit.candidates
    )
    return audit._replace(candidates=candidates, least=jnp.minimum(cost, audit.least))


def _searched(task: Task, genes: Genes, run: Run, audit: Audit, batch: Batch) -> Audit:
    if isinstance(genes, Reals):
        share = jnp.minimum(_MEMORY * jnp.sum(batch.mask, dtype=genes.dtype) / run.evals, 1)
        last = audit.candidates[CENTRE]
        centre = genes.repair(
            last + share * (task.algorithm._centre(genes, run.state, batch) - last)
        )
    else:  # other genomes have no mean
        centre = take(batch.x, index_of_min(batch.cost))
    return with_luckiest(
        audit._replace(candidates=with_row(audit.candidates, CENTRE, centre)), batch
    )


def _tallied(audit: Audit, batch: Batch) -> Audit:
    whose, is_race = _candidate_of_each(audit, len(batch.mask)), audit.phase == Phase.RACE
    race = [
        _with_values(take(audit.race, i), batch.values, batch.mask & (whose == i)) for i in range(3)
    ]
    return audit._replace(
        race=jax.tree.map(lambda *each: jnp.stack(each), *race),
        measure=_with_values(audit.measure, batch.values, batch.mask & ~is_race),
    )


def _after_race(task: Task, run: Run, slots: int) -> Run:
    """The centre has the most evaluations behind it, so it wins unless it is clearly worse."""
    audit = run.audit
    assert audit is not None
    _, cost, error = _estimates(task, audit.race)
    doubt = 2 * jnp.nan_to_num(jnp.sqrt(error**2 + error[CENTRE] ** 2), posinf=0)
    winner = index_of_min(cost + jnp.where(lax.iota(np.int32, 3) == CENTRE, 0, doubt))
    left = task.max_evals - run.evals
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
    audit, left = run.audit, task.max_evals - run.evals
    assert audit is not None
    values, cost, error = take(_estimates(task, jax.tree.map(lambda a: a[None], audit.measure)), 0)
    violation = None if run.best.values.violation is None else values.violation
    best = Best(
        audit.candidates[HOLDER], cost, Values(values.fun, violation, run.best.values.excess)
    )
    has_failed = jnp.isnan(values.fun)
    best, error = choose(has_failed, (run.best, audit.error), (best, error))
    run = stall.noted(task, run._replace(best=best), ~has_failed)

    repeats, was_confirming = _repeats(task, run.evals, slots), audit.phase == Phase.CONFIRM
    on_target = ~has_failed & (cost + jnp.where(left > 0, 2 * error, 0) <= task.target)
    is_ending = on_target | has_stalled(task, run)
    phase = jnp.where(is_ending, jnp.where(left > 0, Phase.CONFIRM, Phase.OVER), Phase.SEARCH)
    gap = jnp.minimum(_GAP * repeats, run.evals)
    return run._replace(
        audit=audit._replace(
            phase=jnp.where(was_confirming, Phase.OVER, phase).astype(np.int32),
            todo=jnp.where(is_ending, jnp.minimum(4 * repeats, left), gap),
            measure=choose(is_ending, jax.tree.map(jnp.zeros_like, audit.measure), audit.measure),
            error=error,
            on_target=jnp.where(was_confirming, audit.on_target, on_target),
        )
    )
