"""A search over choices, each of which gets its real variables tuned by CMA-ES."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo.algorithms.abilities import Absorbs, HasCentre
from jaxevo.algorithms.base import Algorithm, Batch, size
from jaxevo.algorithms.breeding import best_of, better_of
from jaxevo.algorithms.cma import CMA, usual_population
from jaxevo.algorithms.cma.equations import Gaussian
from jaxevo.algorithms.schedule import FULL_UP_TO
from jaxevo.algorithms.starts import span
from jaxevo.fast import choose, index_of_max, index_of_min, put_row, switch, take, update_if
from jaxevo.fast.control import replace_if
from jaxevo.ops._common import Population
from jaxevo.ops.mixed import one_choice
from jaxevo.spaces import MixedGenes, Reals, Space
from jaxevo.types import Genomes

_REACH = 0.2  # of a new descent, as a share of the starting range
_FRESH_EVERY, _POLISH_EVERY = 6, 8  # descents
FREE, HOLD, POLISH = range(3)


class LocalRun(NamedTuple):
    cma: CMA
    choices: Array
    kind: Array
    steps_left: Array


class State(NamedTuple):
    descent: LocalRun
    best: Population
    source: Gaussian  # that `best` was drawn from
    is_polished: Array  # whether a descent from there has run to its end
    held_times: Array  # for each option of each choice
    descents: Array
    evals: Array


def usual_size(reals: int) -> int:
    """CMA-ES's usual population, and half as many trials."""
    return 3 * usual_population(reals) // 2


class MixedCMAES(Algorithm[State], Absorbs, HasCentre):
    """CMA-ES on the real variables, inside a local search over the choices. The default on `Mixed`.

    Two thirds of a step are CMA-ES's samples, with the present choices. The others are trials:
    some of the same samples with one choice changed. The trial that gains most on its twin
    becomes the present choices.

    An option may be good only with other real values, which no trial would show. So most descents
    start from the best point, with the least tried option put in and held while the reals adapt.
    A descent that is settling above the best ends early. Now and then one starts anywhere, or
    polishes the best.
    The history holds the number of `descents`.

    Args:
        population: Evaluations in a step; by default 6 + 4.5 ln n for n real variables.

    >>> MixedCMAES(population=12)
    MixedCMAES(population=12)
    """

    population: int | None = size(None, 2, 4000)

    def search_space(self, space: Space) -> Space:
        if not space._reals:
            raise space._unsuited(self.name, "real variables")
        return space

    def first_size(self, genes: Reals | MixedGenes) -> int:
        return self.population or usual_size(MixedGenes.of(genes).reals.size)

    def _trials(self, genes: MixedGenes) -> int:
        return self.first_size(genes) // 3 if genes.counts else 0

    def _allowance(self, genes: MixedGenes, evals: Array) -> Array:
        """The steps of a descent. They start few, so that a small budget sees many options."""
        return 6 + 2 * genes.reals.size + evals // (8 * self.first_size(genes))

    def init(self, key: Array, genes: Reals | MixedGenes, batch: Batch) -> State:
        genes, best, evals = MixedGenes.of(genes), best_of(batch), jnp.int32(len(batch.x))
        (x, choices), reach = genes.split(best.x), _REACH * span(genes.reals)
        block, diagonal = len(batch.x) - self._trials(genes), genes.reals.size > FULL_UP_TO
        cma = CMA.start(genes.reals, x, reach, block=block, most_blocks=1, diagonal=diagonal)
        descent = LocalRun(cma, choices, jnp.int32(FREE), 2 * self._allowance(genes, evals))
        never = jnp.zeros(sum(genes.counts), np.int32)
        return State(descent, best, cma.gaussian, jnp.array(False), never, jnp.int32(0), evals)

    def ask(
        self, key: Array, genes: Reals | MixedGenes, state: State
    ) -> tuple[Genomes, Array, State]:
        genes = MixedGenes.of(genes)
        descent = state.descent
        sample_key, trial_key = random.split(key)
        reals, _, cma = descent.cma.ask(sample_key, genes.reals)
        x = genes.join(reals, jnp.broadcast_to(descent.choices, (len(reals), len(genes.counts))))
        if trials := self._trials(genes):
            x = jnp.concatenate([x, one_choice(trial_key, x[:trials], genes)])
        mask = (lax.iota(np.int32, len(x)) < len(reals)) | (descent.kind != HOLD)
        return x, mask, state._replace(descent=descent._replace(cma=cma))

    def tell(self, key: Array, genes: Reals | MixedGenes, state: State, batch: Batch) -> State:
        genes, last, told = MixedGenes.of(genes), state.descent, best_of(batch)
        is_new_best, is_polish = told.cost < state.best.cost, last.kind == POLISH
        cma = last.cma.tell(
            genes.reals, batch.cost[: last.cma.samples.block], incumbent=state.best.cost
        )
        choices = _after_trials(genes, last, batch) if self._trials(genes) else last.choices
        state = state._replace(
            descent=LocalRun(cma, choices, last.kind, last.steps_left - 1),
            best=better_of(told, state.best),
            source=replace_if(is_new_best, last.cma.gaussian, state.source),
            is_polished=jnp.where(is_polish, cma.progress.over, state.is_polished & ~is_new_best),
            evals=state.evals + jnp.sum(batch.mask, dtype=np.int32),
        )
        reserve = jnp.minimum(state.evals // 3, 2000 + 100 * min(genes.reals.size, 1000) ** 2)
        must_polish = (batch.evals_left <= reserve) & ~state.is_polished
        is_over = cma.progress.over | (~is_polish & (must_polish | (last.steps_left <= 1)))
        return update_if(is_over, lambda state: self._next(key, genes, state, must_polish), state)

    def _next(self, key: Array, genes: MixedGenes, state: State, must_polish: Array) -> State:
        """The next descent: from anywhere, with another option held, or to polish the best."""
        descents, (start_key, option_key) = state.descents + 1, random.split(key)
        cma, (_, choices), times = state.descent.cma, genes.split(state.best.x), state.held_times
        is_polish = must_polish | (~state.is_polished & (descents % _POLISH_EVERY == 0))
        is_free = (descents % _FRESH_EVERY == 0) | (sum(genes.counts) == len(genes.counts))
        kind = jnp.where(is_polish, POLISH, jnp.where(is_free, FREE, HOLD)).astype(np.int32)

        def free() -> tuple[CMA, Array, Array]:
            x, choices = genes.split(genes.sample(start_key, 1)[0])
            return (
                cma.restarted(genes.reals, x, _REACH * span(genes.reals), jnp.int32(1)),
                choices,
                times,
            )

        def hold() -> tuple[CMA, Array, Array]:
            other = (
                _least_held(option_key, genes, choices, times) if genes.counts else (choices, times)
            )
            return cma.resumed(_widened(state.source)), *other

        cma, choices, times = switch(
            kind, [free, hold, lambda: (cma.resumed(state.source), choices, times)]
        )
        descent = LocalRun(cma, choices, kind, self._allowance(genes, state.evals))
        return state._replace(descent=descent, held_times=times, descents=descents)

    def centre(self, genes: Reals | MixedGenes, state: State) -> Array:
        genes, descent = MixedGenes.of(genes), state.descent
        return genes.join(descent.cma.centre(genes.reals), descent.choices)

    def absorb(self, genes: Reals | MixedGenes, state: State, batch: Batch) -> State:
        """A new best point is polished next."""
        genes, told = MixedGenes.of(genes), best_of(batch)
        (x, choices), reach = genes.split(told.x), _REACH * span(genes.reals) / 10
        cma = state.descent.cma.restarted(genes.reals, x, reach, jnp.int32(1))
        descent = LocalRun(cma, choices, jnp.int32(POLISH), jnp.int32(0))
        later = state._replace(
            descent=descent, best=told, source=cma.gaussian, is_polished=jnp.array(False)
        )
        return choose(told.cost < state.best.cost, later, state)

    def diagnostics(self, genes: Reals | MixedGenes, state: State) -> dict[str, Array]:
        return {"descents": state.descents}


def _widened(gaussian: Gaussian) -> Gaussian:
    """With its shape, which other options are likely to share, and half of a first step."""
    return gaussian._replace(sigma=gaussian.sigma / (2 * jnp.max(gaussian.deviations)))


def _after_trials(genes: MixedGenes, descent: LocalRun, batch: Batch) -> Array:
    """The choices of the trial that gained most on its twin, if any did."""
    x, cost = (part[descent.cma.samples.block :] for part in (batch.x, batch.cost))
    twin = batch.cost[: len(cost)]
    gain = jnp.where(cost < twin, twin / 2 - cost / 2, 0)
    winner = index_of_max(gain)
    return choose(take(gain, winner) > 0, genes.split(take(x, winner))[1], descent.choices)


def _least_held(key: Array, genes: MixedGenes, choices: Array, times: Array) -> tuple[Array, Array]:
    """`choices` with the other option that was held the fewest `times`; and the new counts."""
    owner = jnp.asarray(np.repeat(np.arange(len(genes.counts)), genes.counts), np.int32)
    option = jnp.asarray(np.concatenate([np.arange(count) for count in genes.counts]), np.int32)
    turn = times.astype(genes.dtype) + random.uniform(key, times.shape, genes.dtype)
    picked = index_of_min(jnp.where(take(choices, owner) == option, jnp.inf, turn))
    return put_row(choices, take(owner, picked), take(option, picked)), put_row(
        times, picked, take(times, picked) + 1
    )
