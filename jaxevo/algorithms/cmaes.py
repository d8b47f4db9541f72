"""CMA-ES with restarts. `cma/equations.py` holds the update, beside its reference."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo._core.settings import choice, flag
from jaxevo.algorithms.abilities import Absorbs, HasCentre, HasMean, SpansSteps
from jaxevo.algorithms.base import Algorithm, Batch, rate, size
from jaxevo.algorithms.breeding import best_of
from jaxevo.algorithms.cma import CMA, usual_population
from jaxevo.algorithms.cma.stopping import condition_cov
from jaxevo.algorithms.cma.uncertainty import Uncertainty
from jaxevo.fast import choose, update_if
from jaxevo.spaces import Reals

_RESTART_COST = 2  # a descent with twice the population, as a multiple of the last one


class State(NamedTuple):
    cma: CMA
    restarts: Array
    uncertainty: Uncertainty | None = None


class CMAES(Algorithm[State], Absorbs, HasCentre, SpansSteps, HasMean):
    """CMA-ES with the active update, bounds, and restarts that double the population (IPOP).

    It learns the covariance of a normal distribution, and so the scales of the variables and
    their correlations. The first run starts at the best of the first population, `x0` included,
    and later ones at random. It follows Hansen's tutorial (2016) and Auger and Hansen (2005),
    but samples with a Cholesky factor, and keeps to the bounds by folding the space smoothly.
    The history holds `restarts` and the current `population`.

    Args:
        population: The first population, and the size of every ask; 4 + 3 ln n by default.
        sigma: The first standard deviation, as a share of each variable's starting range.
        max_growth: The largest population, as a multiple of the first.
        diagonal: Learn only the scales (Ros and Hansen, 2008), at a cost linear in n.
        stagnation: What follows when the values stop falling. "restart" starts afresh. "grow"
            evaluates up to a tenth of its points twice, to see whether noise upsets their ranks.
            If so it keeps what it has learnt, grows the population and learns more slowly. If
            not, it restarts while the budget allows. This is the default for a `noisy` objective.

    >>> CMAES(sigma=0.1)
    CMAES(population=None, sigma=0.1, max_growth=32, diagonal=False, stagnation='restart')
    """

    population: int | None = size(None, 2, 10_000)
    sigma: float = rate(0.2, 1e-30, 10.0)
    max_growth: int = size(32, 1, 1024)
    diagonal: bool = flag(False)
    stagnation: str = choice("restart", "grow")

    def first_size(self, genes: Reals) -> int:
        return self.population or usual_population(genes.size)

    def _reach(self, genes: Reals) -> Array:
        return self.sigma * (genes.init_upper - genes.init_lower)

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        best = best_of(batch).x
        cma = CMA.start(
            genes,
            best,
            self._reach(genes),
            block=len(batch.x),
            most_blocks=self.max_growth,
            diagonal=self.diagonal,
        )
        uncertainty = Uncertainty.start(batch) if self.stagnation == "grow" else None
        return State(cma, jnp.int32(0), uncertainty)

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        x, mask, cma = state.cma.ask(key, genes)
        if state.uncertainty is not None:
            x, mask = state.uncertainty.asked(state.cma, x, mask)
        return x, mask, state._replace(cma=cma)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        if state.uncertainty is not None:
            uncertainty, cma = state.uncertainty.told(genes, state.cma, batch)
            decide = lambda state: self._after_noise(key, genes, state, batch.evals_left)  # noqa: E731
            return update_if(cma.samples.is_empty, decide, State(cma, state.restarts, uncertainty))
        cma = state.cma.tell(genes, batch.cost, incumbent=jnp.array(jnp.inf, genes.dtype))
        restart = lambda state: self._restarted(key, genes, state)  # noqa: E731
        return update_if(cma.progress.over, restart, state._replace(cma=cma))

    def _restarted(self, key: Array, genes: Reals, state: State) -> State:
        x = genes.sample(key, 1)[0]
        blocks = jnp.minimum(2 * state.cma.rates.blocks, self.max_growth)
        cma = state.cma.restarted(genes, x, self._reach(genes), blocks)
        return State(cma, state.restarts + 1, state.uncertainty and state.uncertainty.forgotten())

    def _first_blocks(self, state: State) -> Array:
        """The population of this descent where there is no noise."""
        return jnp.minimum(1 << jnp.minimum(state.restarts, 10), self.max_growth)

    def _after_noise(self, key: Array, genes: Reals, state: State, evals_left: Array) -> State:
        """Between generations. A stall calls for a restart only if noise is not its cause.

        An audit may be unable to tell a finished descent from one that the budget cut short, so
        none is begun that cannot end. Only convergence goes on calling for them, since a stall
        may be noise that went unseen.
        """
        cma, _, uncertainty = state
        assert uncertainty is not None
        has_stalled = uncertainty.has_stalled(genes, cma)
        can_restart = evals_left // (_RESTART_COST * cma.size) > cma.gaussian.generation
        can_restart &= cma.progress.converged | (self._first_blocks(state) < self.max_growth)
        is_over = has_stalled & can_restart & (uncertainty.severity < 1)

        uncertainty, cma = choose(has_stalled, uncertainty.widened(cma), (uncertainty, cma))
        cma, restarts, uncertainty = state = update_if(
            is_over | condition_cov(cma.gaussian),
            lambda state: self._restarted(key, genes, state),
            State(cma, state.restarts, uncertainty),
        )
        assert uncertainty is not None
        return State(
            uncertainty.suited(genes, cma, self._first_blocks(state)), restarts, uncertainty
        )

    def is_mid_generation(self, state: State) -> Array:
        return ~state.cma.samples.is_empty

    def sampling_mean(self, genes: Reals, state: State, batch: Batch) -> Array:
        return state.cma.centre(genes)

    def centre(self, genes: Reals, state: State) -> Array:
        return state.cma.centre(genes)

    def absorb(self, genes: Reals, state: State, batch: Batch) -> State:
        """It starts again from a point that is better than all of this descent's."""
        best, cma = best_of(batch), state.cma
        moved = lambda cma: cma.restarted(genes, best.x, self._reach(genes) / 10, cma.rates.blocks)  # noqa: E731
        return state._replace(cma=update_if(best.cost < cma.progress.best, moved, cma))

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        population = state.cma.rates.blocks * self.first_size(genes)
        return {"restarts": state.restarts, "population": population}
