"""Any algorithm, begun afresh when it has finished or stalled."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo._core.cost import infeasible_floor, violation_in
from jaxevo.algorithms import abilities as able
from jaxevo.algorithms.base import Batch, Constraints, OwnGenes, count, rate
from jaxevo.algorithms.newton import is_a_plain_fit
from jaxevo.algorithms.wrapper import Wrapper, refuse_several_objectives
from jaxevo.fast import branch, choose, take, update_if
from jaxevo.types import Cost, Genomes, PyTree

# By default a run may stall for so many times its first population, and so long for each gene.
_GENERATIONS, _EVALS_PER_GENE = 30, 100
_STREAM = 2**31 - 1  # of a tell's key, far from those that the algorithm splits off


class FirstPopulation(NamedTuple):
    """What a `Batch` has for each of its points."""

    x: Genomes
    cost: Cost
    values: PyTree
    constraints: Constraints | None

    @classmethod
    def of(cls, batch: Batch) -> "FirstPopulation":
        constraints = batch.constraints and batch.constraints._replace(jacobian=None)
        values = batch.values._replace(normal=None) if is_a_plain_fit(batch) else batch.values
        return cls(batch.x, batch.cost, values, constraints)


class Stall(NamedTuple):
    """Of the present run of the algorithm."""

    least: Cost  # when it last gained enough
    stalled_for: Array  # evaluations since
    is_ending: Array


class State(NamedTuple):
    inner: PyTree
    stall: Stall
    first: FirstPopulation  # the next run's first population
    known: Array  # how many of those have been evaluated; all, while a run is under way
    restarts: Array


def _gain(before: Cost, after: Cost) -> Array:
    """In the objective's units or, until a point is feasible, in those of the violation."""
    floor = infeasible_floor(after.dtype)
    is_catching_up = (after >= floor) & (before < jnp.inf)
    gain = jnp.where(is_catching_up, violation_in(before) - violation_in(after), before - after)
    return jnp.where(after < before, gain, 0)


class Restarts(Wrapper):
    """`algorithm`, begun afresh from a new random population when it has finished or stalled.

    It takes any algorithm for one objective, on any space. The result is the best point of all the
    starts, of which only the first has `x0`. `Restarts(algorithm=Polished(...))` polishes each
    start before it is given up, and `Polished(algorithm=Restarts(...))` only the best at the end.
    With noise, an audit may mistake a slightly worse start for the best. The history holds
    `fresh_starts`, and what the algorithm reports of its present start.

    Args:
        algorithm: By default `GA()`. `SHADE` and `PSO` have finished once they have collapsed.
        stall_evals: It has stalled after so many evaluations without a gain; by default 30 times
            the population, and 100 more for each variable.
        tolerance: A gain must be above this, in the objective's units. Small gains add up. On real
            variables most algorithms creep on for long, so set it to a gain that matters to you.

    >>> import jaxevo as je
    >>> restarts = Restarts(algorithm=je.GA(population=10), stall_evals=100, tolerance=0.1)
    >>> result = je.minimize(abs, je.Box(-1, 1), key=0, max_evals=900, algorithm=restarts)
    >>> result.algorithm, bool(result.history.diagnostics["fresh_starts"][-1] > 3)
    ('Restarts(GA)', True)
    """

    stall_evals: int | None = count(None, 1, 2_000_000_000)
    tolerance: float = rate(0.0, 0.0, math.inf)

    several_objectives = False

    def _check(self) -> None:
        refuse_several_objectives(self.algorithm, "keep")

    def _patience(self, genes: OwnGenes) -> Array | int:
        usual = min(_GENERATIONS * self.first_size(genes) + _EVALS_PER_GENE * genes.size, 2**30)
        return usual if self.stall_evals is None else self.stall_evals

    def _is_starting(self, state: State) -> Array:
        return state.known < len(state.first.x)

    def init(self, key: Array, genes: OwnGenes, batch: Batch) -> State:
        stall = Stall(jnp.min(batch.cost), jnp.int32(0), jnp.array(False))
        inner, known = self.algorithm.init(key, genes, batch), jnp.int32(len(batch.x))
        return State(inner, stall, FirstPopulation.of(batch), known, jnp.int32(0))

    def ask(self, key: Array, genes: OwnGenes, state: State) -> tuple[Genomes, Array, State]:
        def of_the_algorithm() -> tuple[Genomes, Array, PyTree]:
            x, mask, inner = self.algorithm.ask(key, genes, state.inner)
            return x.astype(state.first.x.dtype), jnp.asarray(mask), inner

        def of_the_first_population() -> tuple[Genomes, Array, PyTree]:
            """As many at a time as the algorithm's asks hold."""
            rows = state.known + lax.iota(np.int32, len(jax.eval_shape(of_the_algorithm)[1]))
            size = len(state.first.x)
            return take(state.first.x, jnp.minimum(rows, size - 1)), rows < size, state.inner

        x, mask, inner = branch(self._is_starting(state), of_the_first_population, of_the_algorithm)
        return x, mask, state._replace(inner=inner)

    def tell(self, key: Array, genes: OwnGenes, state: State, batch: Batch) -> State:
        was_starting = self._is_starting(state)
        state = update_if(was_starting, lambda old: self._started(key, genes, old, batch), state)
        return update_if(~was_starting, lambda old: self._searched(key, genes, old, batch), state)

    def _started(self, key: Array, genes: OwnGenes, state: State, batch: Batch) -> State:
        """With more of the first population and, once that is whole, with a new run."""
        size, used = len(state.first.x), jnp.sum(batch.mask, dtype=np.int32)
        slot = lax.iota(np.int32, size) - state.known
        told = take(FirstPopulation.of(batch), jnp.clip(slot, 0, len(batch.x) - 1))
        first = choose((slot >= 0) & (slot < used), told, state.first)

        def begun(state: State) -> State:
            x, cost, values, constraints = first
            whole = Batch(
                x, cost, jnp.ones(size, bool), batch.evals_left, values, None, constraints
            )
            return self.init(key, genes, whole)._replace(restarts=state.restarts + 1)

        state = state._replace(first=first, known=state.known + used)
        return update_if(state.known == size, begun, state)

    def _searched(self, key: Array, genes: OwnGenes, state: State, batch: Batch) -> State:
        inner = self.algorithm.tell(key, genes, state.inner, batch)
        stall = self._noted(state.stall, batch)
        is_spent = stall.stalled_for >= self._patience(genes)
        is_spent |= able.has_finished(self.algorithm, genes, inner)
        # A new run must be able to take at least a step.
        has_room = batch.evals_left >= len(state.first.x) + len(batch.x)
        ends = is_spent & has_room & ~stall.is_ending
        inner = update_if(ends, lambda inner: able.wind_up(self.algorithm, inner), inner)
        is_ending = (stall.is_ending | ends) & has_room
        state = state._replace(inner=inner, stall=stall._replace(is_ending=is_ending))

        def afresh(state: State) -> State:
            x = self.algorithm.first_population(random.fold_in(key, _STREAM), genes)
            first = state.first._replace(x=x.astype(state.first.x.dtype))
            return state._replace(first=first, known=jnp.int32(0))

        return update_if(is_ending & ~able.is_winding_up(self.algorithm, inner), afresh, state)

    def _noted(self, stall: Stall, batch: Batch) -> Stall:
        """A step that asks for nothing counts as an evaluation, or it could idle for ever."""
        spent = jnp.maximum(jnp.sum(batch.mask, dtype=np.int32), 1)
        least = jnp.min(batch.cost)
        gained = stall._replace(least=least, stalled_for=jnp.int32(0))
        stalled = stall._replace(stalled_for=stall.stalled_for + spent)
        return choose(_gain(stall.least, least) > self.tolerance, gained, stalled)

    def wants_gradient(self, state: State) -> Array:
        return ~self._is_starting(state) & self.algorithm.wants_gradient(state.inner)

    def has_finished(self, genes: OwnGenes, state: State) -> Array:
        return jnp.array(False)

    def diagnostics(self, genes: OwnGenes, state: State) -> dict[str, Array]:
        return super().diagnostics(genes, state) | {"fresh_starts": state.restarts}
