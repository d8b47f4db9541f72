"""CMA-ES with restarts. `cma/equations.py` holds the update, beside its reference."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo._core.settings import choice, flag
from jaxevo.algorithms.abilities import Absorbs, HasCentre, HasPosition, SpansSteps
from jaxevo.algorithms.base import Algorithm, Batch, rate, size
from jaxevo.algorithms.breeding import best_of
from jaxevo.algorithms.cma import CMA, usual_population
from jaxevo.fast import update_if
from jaxevo.spaces import Reals


class State(NamedTuple):
    cma: CMA
    restarts: Array


class CMAES(Algorithm[State], Absorbs, HasPosition, SpansSteps, HasCentre):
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
            takes the cause to be noise: it keeps what it has learnt, and doubles the population
            and the step. This is the default for a `noisy` objective.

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
        return State(cma, jnp.int32(0))

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        x, mask, cma = state.cma.ask(key, genes)
        return x, mask, state._replace(cma=cma)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        def restart(state: State) -> State:
            x, blocks = genes.sample(key, 1)[0], self._doubled(state.cma)
            cma = state.cma.restarted(genes, x, self._reach(genes), blocks)
            return State(cma, state.restarts + 1)

        cma = state.cma.tell(genes, batch.cost, incumbent=jnp.array(jnp.inf, genes.dtype))
        if self.stagnation == "grow":
            grow = lambda cma: cma.widened(genes, self._doubled(cma))  # noqa: E731
            cma = update_if(cma.is_lost_in_noise(genes), grow, cma)
        return update_if(cma.progress.over, restart, state._replace(cma=cma))

    def _doubled(self, cma: CMA) -> Array:
        return jnp.minimum(2 * cma.rates.blocks, self.max_growth)

    def is_mid_generation(self, state: State) -> Array:
        return ~state.cma.samples.is_empty

    def centre(self, genes: Reals, state: State, batch: Batch) -> Array:
        return state.cma.centre(genes)

    def position(self, genes: Reals, state: State) -> Array:
        return state.cma.centre(genes)

    def absorb(self, genes: Reals, state: State, batch: Batch) -> State:
        """It starts again from a point that is better than all of this descent's."""
        best, cma = best_of(batch), state.cma
        moved = lambda cma: cma.restarted(genes, best.x, self._reach(genes) / 10, cma.rates.blocks)  # noqa: E731
        return state._replace(cma=update_if(best.cost < cma.progress.best, moved, cma))

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        population = state.cma.rates.blocks * self.first_size(genes)
        return {"restarts": state.restarts, "population": population}
