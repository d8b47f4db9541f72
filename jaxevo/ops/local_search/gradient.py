"""Local search along the gradient, with any optax optimiser."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core.settings import count
from jaxevo.fast import choose
from jaxevo.fast.control import repeat_while
from jaxevo.ops._common import Population
from jaxevo.ops.local_search.base import LocalSearch, Pair
from jaxevo.ops.optimizers import blank_memory, optimizer_setting, proposed
from jaxevo.spaces import Reals
from jaxevo.types import PyTree

_MOST_RETREATS = 12  # failed trials in a row, each four times shorter, before a fresh start


class _Descent(NamedTuple):
    point: Population
    best: Population
    gradient: Array
    memory: PyTree  # the optimiser's state
    move: Array
    retreats: Array
    fresh: Array  # whether `move` came from an optimiser with no memory
    tried: Array


class GradientSearch(LocalSearch[_Descent]):
    """Descent with an optax optimiser, kept inside the bounds. It never ends worse than it began.

    The optimiser proposes a move, which is clipped to the bounds and shortened until it lowers
    the value. If it cannot be, the optimiser starts afresh, and if that fails too the search is
    over. This backtracking stands in for an optimiser's own line search, so that every
    evaluation is counted; a value with its gradient counts as one. Gradients that are NaN,
    infinite or press against a bound are taken as 0.

    Args:
        optimizer: By default L-BFGS. In a search it sees a point's pytree, so masks work.
            Reuse the object, since each new one compiles anew.
        n_it: The most evaluations in one search.

    >>> from jaxevo import Box
    >>> x, value, _ = GradientSearch().run(0, lambda x: -x[0], [0.2], [0.1], Box([0], [1]))
    >>> x.tolist()
    [1.0]
    """

    optimizer: Any = optimizer_setting()
    n_it: int = count(100, 2)

    uses_gradient = True

    @property
    def _optimizer(self) -> Any:
        import optax

        return self.optimizer or optax.lbfgs(linesearch=None)

    def _blank(self, x: Array) -> PyTree:
        return blank_memory(self._optimizer, x)

    def start(self, genes: Reals, point: Population, best: Population) -> _Descent:
        # The first move is none: it asks for the gradient where the search begins.
        zeros, zero = jnp.zeros_like(point.x), jnp.int32(0)
        return _Descent(point, best, zeros, self._blank(zeros), zeros, zero, jnp.array(True), zero)

    def ask(self, key: Array, genes: Reals, state: _Descent) -> tuple[Array, _Descent]:
        return state.point.x + state.move, state

    def _proposal(self, point: Population, gradient: Array, memory: PyTree) -> tuple[Array, PyTree]:
        return proposed(self._optimizer, memory, *point, gradient)

    def _warming_up(self, state: _Descent, cost: Array) -> tuple[Array, Array, PyTree]:
        """Whether a move too small to be felt is followed by none or a longer one; and that one.

        Warm-up schedules, `rprop` and `MultiSteps` begin so, and must not be taken for converged.
        """
        move, memory = self._proposal(state.point, state.gradient, state.memory)
        noise = 4 * np.finfo(cost.dtype).eps * jnp.abs(cost)
        unfelt = (abs(cost - state.point.cost) <= noise) & (state.retreats == 0)
        length, before = jnp.sum(jnp.abs(move)), jnp.sum(jnp.abs(state.move))
        return unfelt & jnp.isfinite(length) & ((length == 0) | (length > before)), move, memory

    def tell(
        self, genes: Reals, state: _Descent, tried: Population, gradient: Array | None
    ) -> tuple[_Descent, Array]:
        assert gradient is not None
        first = state.tried == 0
        taken = first | (tried.cost < state.point.cost)
        pressing = jnp.where(gradient > 0, tried.x <= genes.lower, tried.x >= genes.upper)
        gradient = jnp.where(jnp.isfinite(gradient) & ~pressing, gradient, 0)
        point, gradient = choose(taken, (tried, gradient), (state.point, state.gradient))
        stuck = ~taken & (state.retreats >= _MOST_RETREATS)
        # The default takes a full step at once.
        patient = self.optimizer is not None and jnp.any(gradient != 0)

        def propose(
            carry: tuple[Array, Array, PyTree, Array],
        ) -> tuple[Array, Array, PyTree, Array]:
            _, _, memory, fresh = carry
            move, memory = self._proposal(
                point, gradient, choose(fresh, self._blank(point.x), memory)
            )
            slope = jnp.sum(move * gradient)
            downhill = jnp.isfinite(slope) & (slope < 0)
            usable = downhill | (patient & jnp.all(move == 0))
            again = ~usable & ~fresh
            memory = choose(usable, memory, self._blank(point.x))
            return again, jnp.where(downhill, move, 0), memory, fresh | again

        wanted = taken | stuck
        start = wanted, state.move / 4, state.memory, jnp.where(wanted, first | stuck, state.fresh)
        _, move, memory, fresh = repeat_while(lambda carry: carry[0], propose, start, most=2)
        if self.optimizer is not None:
            warming, *longer = self._warming_up(state, tried.cost)
            move, memory = choose(warming & patient & ~wanted, longer, [move, memory])
            wanted |= warming & patient
        still = jnp.all(genes.clip(point.x + move) == point.x) & ~(patient & wanted)
        retreats = jnp.where(still, _MOST_RETREATS, jnp.where(wanted, 0, state.retreats + 1))
        over = (stuck & state.fresh) | (still & fresh) | (state.tried + 1 >= self.n_it)
        retreats = retreats.astype(np.int32)
        return _Descent(
            point, state.best, gradient, memory, move, retreats, fresh, state.tried + 1
        ), over

    def outcome(self, state: _Descent) -> Pair:
        return Pair.of(state.point, state.best)
