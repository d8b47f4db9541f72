"""Any algorithm, with a local search of its best point at the end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import ops
from jaxevo._core.settings import part
from jaxevo.algorithms import abilities as able
from jaxevo.algorithms.base import Algorithm, Batch, count
from jaxevo.algorithms.breeding import alone, best_of, better_of
from jaxevo.algorithms.portfolio import Portfolio
from jaxevo.algorithms.wrapper import Wrapper, refuse_several_objectives
from jaxevo.fast import branch, choose
from jaxevo.fast.running import first_of
from jaxevo.ops._common import Population
from jaxevo.spaces import Box, Reals, Space
from jaxevo.types import Genomes, PyTree


class State(NamedTuple):
    inner: PyTree  # the algorithm's state
    best: Population
    climb: PyTree  # the local search's
    polishing: Array
    reserve: Array
    evals_left: Array
    local_evals: Array


class Polished(Wrapper):
    """`algorithm`, and then a local search from its best point with the last `evals` of the budget.

    If the local search ends early, twice what it took stays in reserve and the rest goes back to
    `algorithm`. The last evaluations are always the local search's, so the result is never a
    point found too late to polish. The history holds `polish_evals` beside the algorithm's own.

    Args:
        algorithm: Any algorithm for one objective on a `Box`; by default `Portfolio()`.
        local_search: By default L-BFGS; see `ops.GradientSearch`.
        evals: The evaluations kept back; by default a tenth of the budget, at most 1,000.

    >>> import jaxevo as je
    >>> result = je.minimize(lambda x: (x - 1) ** 2, je.Box(-5, 5), key=0, max_evals=300,
    ...                      algorithm=Polished(algorithm=je.GA()))
    >>> float(result.fun) < 1e-12
    True
    """

    algorithm: Algorithm = part(Portfolio(), Algorithm)
    local_search: ops.LocalSearch = part(ops.GradientSearch(n_it=1000), ops.LocalSearch)
    evals: int | None = count(None, 1)

    sparse, several_objectives = True, False

    @property
    def traits(self) -> able.Traits:
        """A step of the local search has one point, which devices cannot share."""
        return super().traits._replace(shares_population=False)

    def _check(self) -> None:
        refuse_several_objectives(self.algorithm, "polish")

    @property
    def uses_gradient(self) -> bool:
        return self.local_search.uses_gradient or self.algorithm.uses_gradient

    def wants_gradient(self, state: State) -> Array:
        inner = self.algorithm.uses_gradient and self.algorithm.wants_gradient(state.inner)
        return jnp.where(state.polishing, self.local_search.uses_gradient, inner)

    def search_space(self, space: Space) -> Space:
        searched = self.algorithm.search_space(space)
        if not isinstance(searched, Box):
            raise TypeError(
                f"{self.algorithm.name} searches {searched!r}, and only a Box can be polished; "
                "use it alone, then pass its result as x0 to a second search."
            )
        return searched

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        best, left = best_of(batch), batch.evals_left
        reserve = (
            jnp.minimum((left + len(batch.x)) // 10, 1000) if self.evals is None else self.evals
        )
        reserve = jnp.minimum(reserve, left).astype(np.int32)
        inner = self.algorithm.init(key, genes, batch._replace(evals_left=left - reserve))
        climb = self.local_search.start(genes, best, best)
        return State(inner, best, climb, left <= reserve, reserve, left, jnp.int32(0))

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        def search() -> tuple[Genomes, Array, PyTree, PyTree]:
            x, mask, inner = self.algorithm.ask(key, genes, state.inner)
            # A batch stops short of the reserve, however large it is.
            room = state.evals_left - state.reserve
            return x, first_of(mask, room), inner, state.climb

        def polish() -> tuple[Genomes, Array, PyTree, PyTree]:
            point, climb = self.local_search.ask(key, genes, state.climb)
            return *alone(point, len(jax.eval_shape(search)[1])), state.inner, climb

        x, mask, inner, climb = branch(state.polishing, polish, search)
        return x, mask, state._replace(inner=inner, climb=climb)

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        told = best_of(batch)
        best = better_of(told, state.best)
        state = state._replace(best=best, evals_left=batch.evals_left)
        afresh = self.local_search.start(genes, best, best)

        def searched() -> State:
            left = jnp.maximum(batch.evals_left - state.reserve, 0)
            inner = self.algorithm.tell(key, genes, state.inner, batch._replace(evals_left=left))
            return state._replace(inner=inner, climb=afresh)

        def polished() -> State:
            climb, over = self.local_search.tell(genes, state.climb, told, batch.gradient)
            spent = state.local_evals + 1
            shrinks = over & (spent < state.reserve // 2)
            reserve = jnp.where(shrinks, 2 * spent, state.reserve)
            climb = choose(over, afresh, climb)
            return state._replace(climb=climb, reserve=reserve, local_evals=spent)

        state = branch(state.polishing, polished, searched)
        return state._replace(polishing=state.evals_left <= state.reserve)

    def has_finished(self, genes: Reals, state: State) -> Array:
        return ~state.polishing & super().has_finished(genes, state)

    def wind_up(self, state: State) -> State:
        """The local search may take all that is left, and gives back what it does not need."""
        return state._replace(polishing=jnp.array(True), reserve=state.evals_left)

    def is_winding_up(self, state: State) -> Array:
        return state.polishing

    def absorb(self, genes: Reals, state: State, batch: Batch) -> State:
        best = better_of(best_of(batch), state.best)
        return super().absorb(genes, state, batch)._replace(best=best)

    def extend(self, state: State, more: Array) -> State:
        """The next tell hands the search back to `algorithm`, since an ask may be under way."""
        return super().extend(state, more)._replace(evals_left=state.evals_left + more)

    def sampling_mean(self, genes: Reals, state: State, batch: Batch) -> Genomes:
        return choose(state.polishing, state.best.x, super().sampling_mean(genes, state, batch))

    def centre(self, genes: Reals, state: State) -> Genomes | None:
        inner = super().centre(genes, state)
        return None if inner is None else choose(state.polishing, state.best.x, inner)

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        return super().diagnostics(genes, state) | {"polish_evals": state.local_evals}
