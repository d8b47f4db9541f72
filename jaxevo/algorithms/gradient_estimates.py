"""Evolution strategies that estimate a gradient, at a cost linear in the variables.

OpenES: Salimans, Ho, Chen, Sidor and Sutskever (2017), https://arxiv.org/abs/1703.03864.
PGPE: Sehnke et al. (2010), https://doi.org/10.1016/j.neunet.2009.12.004, here with ranks too.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo._core import checks
from jaxevo._core.settings import scheduled
from jaxevo.algorithms.abilities import Absorbs, HasCentre, HasMean, HasTraits, Traits
from jaxevo.algorithms.base import Algorithm, Batch, rate, size
from jaxevo.algorithms.breeding import best_of, everyone
from jaxevo.algorithms.starts import span
from jaxevo.fast import choose, compute_once
from jaxevo.fast.control import map_rows
from jaxevo.fast.ranking import centred_ranks
from jaxevo.fast.rows import mean_of, mirrored, sum_over_rows
from jaxevo.ops.optimizers import blank_memory, optimizer_setting, proposed
from jaxevo.spaces import Reals
from jaxevo.types import Cost, PyTree

_SIGMA = 0.05  # by default, as a share of the starting range
_DECAY = 0.999
_LOOK_EVERY = 16  # generations between evaluations of the mean itself


class State(NamedTuple):
    mean: Array
    scale: Array  # of the deviations, against `sigma`: one number, or one for each variable
    memory: PyTree  # the optimiser's
    generation: Array
    is_last: Array  # whether the budget ends with the next generation
    least: Cost  # of the last generation


class _GradientEstimate(Algorithm[State], Absorbs, HasCentre, HasMean, HasTraits):
    """Mirrored samples around a mean, ranked, and an optimiser that follows their slope."""

    population: int = size(64, 2)
    sigma: float | Callable[[Array], Any] | None = scheduled(None, 1e-30, 1e30)
    learning_rate: float | None = rate(None, 0.0, 1e30)
    optimizer: Any = optimizer_setting()

    @property
    def traits(self) -> Traits:
        return Traits(shares_population=True, stays_inside=True)

    def _check(self) -> None:
        if self.optimizer is not None and self.learning_rate is not None:
            raise ValueError(
                f"learning_rate={self.learning_rate} is for the default optimizer; give it to "
                "your own, as in optax.adam(0.01)."
            )

    @abc.abstractmethod
    def _first_scale(self, genes: Reals) -> Array: ...

    @abc.abstractmethod
    def _next_scale(self, genes: Reals, state: State, x: Array, weights: Array) -> Array:
        """After the samples `x`, whose centred ranks, over their number, are `weights`."""

    def _scheduled(self, genes: Reals, generation: Array) -> Array:
        """Where a schedule gives no usable deviation, the samples are the mean."""
        assert callable(self.sigma)
        sigma = jnp.asarray(self.sigma(generation), genes.dtype)
        return jnp.where(jnp.isfinite(sigma) & (sigma > 0), sigma, 0)

    def _sigma(self, genes: Reals, state: State) -> Array:
        """This generation's deviations, but for their `scale`."""
        sigma = self._scheduled(genes, state.generation) if callable(self.sigma) else self.sigma
        if sigma is not None:
            return jnp.where(genes.width > 0, sigma, 0).astype(genes.dtype)
        return _SIGMA * jnp.where(span(genes) > 0, span(genes), genes.width)

    def _standard(self, genes: Reals, state: State) -> Array:
        """What turns a sample's step into standard normal numbers; 0 for a fixed variable."""
        sigma = self._sigma(genes, state) * state.scale
        return compute_once(jnp.where(sigma > 0, 1 / sigma, 0))

    @property
    def _optimizer(self) -> Any:
        import optax

        return self.optimizer or optax.adam(1.0)

    def first_population(self, key: Array, genes: Reals) -> Array:
        """A row at a time, so that only the batch itself is stored."""
        rows = lax.iota(np.int32, self.population)
        return map_rows(lambda row: genes.sample(random.fold_in(key, row), 1)[0], rows)

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        mean, is_last = batch.x[0], batch.evals_left <= self.population
        memory = blank_memory(self._optimizer, mean)
        return State(
            mean, self._first_scale(genes), memory, jnp.int32(0), is_last, best_of(batch).cost
        )

    def _is_mean(self, state: State, pair: Array) -> Array:
        """In many variables the mean is far better than its samples, so it is evaluated too."""
        is_due = state.is_last | (state.generation % _LOOK_EVERY == _LOOK_EVERY - 1)
        return (is_due & (pair == 0)) | (pair == self.population // 2)  # the odd one out

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        sigma = compute_once(self._sigma(genes, state) * state.scale)
        most = np.finfo(genes.dtype).max
        finite = compute_once(Reals(*(jnp.clip(bound, -most, most) for bound in genes)))

        def step(pair: Array) -> Array:
            z = random.coarse_normal(key, pair, genes.size, genes.dtype)
            return jnp.where(self._is_mean(state, pair), 0, sigma * z)

        x = mirrored(step, lambda step: finite.clip(state.mean + step), self.population)
        return x, everyone(x), state

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        # Only whole pairs count, and the end of a budget may have cut one.
        row, used = lax.iota(np.int32, self.population), jnp.sum(batch.mask, dtype=np.int32)
        counts = ((row | 1) < used) & ~self._is_mean(state, row // 2)
        weights = jnp.where(counts, centred_ranks(batch.cost), 0) / self.population

        # The gradient of the mean rank is the mean of rank * z / sigma over the samples.
        standard = self._standard(genes, state)
        weighted_z = sum_over_rows(lambda x: x - state.mean, weights, batch.x) * standard
        move, memory = self._move(genes, state, weighted_z, standard)
        return State(
            mean=genes.clip(
                jnp.where(jnp.isfinite(state.mean + move), state.mean + move, state.mean)
            ),
            scale=self._next_scale(genes, state, batch.x, weights),
            memory=memory,
            generation=state.generation + 1,
            is_last=(batch.evals_left <= self.population) & (batch.evals_left > 0),
            least=best_of(batch).cost,
        )

    def _move(
        self, genes: Reals, state: State, weighted_z: Array, standard: Array
    ) -> tuple[Array, PyTree]:
        level = jnp.full((), 0.5, genes.dtype)  # the mean rank, for optimisers that want a value
        if self.optimizer is not None:
            return proposed(self.optimizer, state.memory, state.mean, level, weighted_z * standard)
        move, memory = proposed(self._optimizer, state.memory, state.mean, level, weighted_z)
        # The fewer samples there are for each variable, the less an estimate is to be trusted.
        trust = min(0.5, math.sqrt(self.population / genes.size) / 2)
        step = (
            trust * self._sigma(genes, state) if self.learning_rate is None else self.learning_rate
        )
        if self.learning_rate is not None and callable(self.sigma):
            first, now = (self._scheduled(genes, at) for at in (jnp.int32(0), state.generation))
            step *= jnp.where(now < first, now / first, 1)
        return step * state.scale * move, memory

    def sampling_mean(self, genes: Reals, state: State, batch: Batch) -> Array:
        return state.mean

    def centre(self, genes: Reals, state: State) -> Array:
        return state.mean

    def absorb(self, genes: Reals, state: State, batch: Batch) -> State:
        told = best_of(batch)
        return choose(told.cost < state.least, state._replace(mean=told.x, least=told.cost), state)

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        found = {"scale": state.scale if state.scale.ndim == 0 else mean_of(state.scale)}
        if callable(self.sigma):
            found["sigma"] = self._scheduled(genes, state.generation)
        return found


class OpenES(_GradientEstimate):
    """OpenAI's evolution strategy, for networks with up to millions of weights.

    It draws mirrored pairs around a mean, estimates the gradient from their ranks, and hands that
    to an optimiser. The mean starts at `x0`, or else at random. It is evaluated itself every 16
    generations and in the last. The history holds the deviations' `scale`, against `sigma`,
    and `sigma` too if that is a schedule.

    Args:
        population: Evaluations in a generation.
        sigma: The first deviation, in the variables' units; by default 5% of the starting range.
            Or an optax schedule of the generation, from 0, which takes the place of `decay`.
        learning_rate: Adam's first, likewise; by default a share of `sigma` that is smaller with
            more variables. It shrinks with the deviation.
        optimizer: Any of optax's, in place of that. It sees a point's pytree, so masks work.
            Reuse the object: a new one compiles anew.
        decay: What the deviation is multiplied by in each generation, down to 1% of the first.

    >>> import optax
    >>> OpenES(population=256, sigma=0.02, optimizer=optax.adamw(0.01)).decay
    0.999
    """

    decay: float = rate(_DECAY)

    def _check(self) -> None:
        super()._check()
        if callable(self.sigma) and (
            checks.is_traced(self.decay) or not np.isclose(self.decay, [_DECAY, 1], 1e-7).any()
        ):
            raise ValueError(
                f"decay={self.decay} is for a sigma that is a number; put it into the schedule, "
                "as in optax.exponential_decay(0.1, 1, 0.99)."
            )

    def _first_scale(self, genes: Reals) -> Array:
        return jnp.ones((), genes.dtype)

    def _next_scale(self, genes: Reals, state: State, x: Array, weights: Array) -> Array:
        return state.scale if callable(self.sigma) else jnp.maximum(self.decay * state.scale, 0.01)


class PGPE(_GradientEstimate):
    """Policy gradients with parameter-based exploration: `OpenES` that learns each deviation.

    A deviation grows if the pairs that went far in that variable ranked well, and shrinks if not.

    Args:
        population, sigma, learning_rate, optimizer: As in `OpenES`. What is learnt multiplies
            a schedule.
        sigma_rate: The deviations' learning rate. None changes by over a fifth in a generation.

    >>> PGPE(sigma=0.1).sigma_rate
    1.0
    """

    sigma_rate: float = rate(1.0, 0.0, 100.0)

    def _first_scale(self, genes: Reals) -> Array:
        return jnp.ones(genes.size, genes.dtype)

    def _next_scale(self, genes: Reals, state: State, x: Array, weights: Array) -> Array:
        standard = self._standard(genes, state)
        slope = sum_over_rows(lambda x: ((x - state.mean) * standard) ** 2 - 1, weights, x)
        return jnp.clip(state.scale * (1 - jnp.clip(self.sigma_rate * slope, -0.2, 0.2)), 1e-12, 20)
