"""Local searches, as state machines that take one evaluation a step."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._settings import Settings, count, operator, rate
from jaxevo.fast.control import choose, replace_if, update_if
from jaxevo.ops._common import Population, floats, not_nan, one_child, reals
from jaxevo.ops.blend import pbx
from jaxevo.spaces import Reals


class Pair(NamedTuple):
    """Two points, each with its cost."""

    better: Population
    worse: Population

    @classmethod
    def of(cls, newcomer: Population, holder: Population) -> "Pair":
        """The two in order. The newcomer must be strictly better to come first."""
        return cls(*choose(newcomer.cost < holder.cost, (newcomer, holder), (holder, newcomer)))

    def offered(self, point: Population) -> "Pair":
        """The pair with `point` in place of its worse member, if it is better."""
        return Pair.of(choose(point.cost < self.worse.cost, point, self.worse), self.better)


class LocalSearch(Settings, abc.ABC):
    """Improves a point, perhaps with the help of the best one known.

    One evaluation a step lets it run inside any algorithm, under an exact budget, and cost
    nothing in the runs that are not using it.

    >>> isinstance(XHC(), LocalSearch)
    True
    """

    #: Whether `tell` needs the gradient of the cost.
    uses_gradient: ClassVar[bool] = False

    @abc.abstractmethod
    def start(self, genes: Reals, point: Population, best: Population) -> Any:
        """The state for a search from `point`. Each argument has an `x` and a `cost`."""

    @abc.abstractmethod
    def ask(self, key: Array, genes: Reals, state: Any) -> tuple[Array, Any]:
        """The next genome to evaluate, and the state."""

    @abc.abstractmethod
    def tell(self, genes: Reals, state: Any, tried: Population, gradient: Any) -> tuple[Any, Array]:
        """The state, and whether the search is over."""

    @abc.abstractmethod
    def outcome(self, state: Any) -> tuple[Population, Population]:
        """What became of `point` and `best`: the better of the two, then the other."""

    def run(
        self,
        key: random.Key,
        fun: Callable[[Array], Any],
        x: ArrayLike,
        mate: ArrayLike,
        space: Any,
    ) -> tuple[Array, Array, Array]:
        """One whole search of `fun` from `x` and `mate`: the best point, its value, the count.

        >>> from jaxevo import Box
        >>> x, value, evals = XHC().run(0, lambda x: x @ x, [1.0, 1], [2.0, 0], Box(-3, 3, shape=2))
        >>> bool(value < 2), int(evals)
        (True, 11)
        """
        genes = reals(space, type(self).__name__)

        def evaluated(x: Any) -> Population:
            x = genes.repair(floats(x))
            return Population(x, not_nan(fun(x)).astype(x.dtype))

        def step(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            state, _, evals = carry
            x, state = self.ask(random.fold_in(key, evals), genes, state)
            tried = evaluated(x)
            gradient = jax.grad(fun)(tried.x) if self.uses_gradient else None
            return *self.tell(genes, state, tried, gradient), evals + 1

        first = self.start(genes, evaluated(x), evaluated(mate)), jnp.array(False), jnp.int32(2)
        state, _, evals = lax.while_loop(lambda carry: ~carry[1], step, first)
        return *self.outcome(state)[0], evals


class _Climb(NamedTuple):
    parents: Pair
    kept: Pair  # XHC: the parents of the next round. XLS: the best two so far
    tried: Array


class XHC(LocalSearch):
    """Crossover hill-climbing (Lozano, Herrera, Krasnogor and Molina, 2004).

    In each of `n_it` rounds a pair has `n_off` children, and the best of them replaces the
    pair's worse member if it is better. The step size adapts as the pair draws together.

    >>> from jaxevo import ops
    >>> XHC(crossover=ops.blx, n_it=5)
    XHC(crossover=blx, n_off=3, n_it=5)
    """

    crossover: Callable[..., Any] = operator(pbx)
    n_off: int = count(3, 1, 10_000)
    n_it: int = count(3, 1, 100_000)

    def start(self, genes: Reals, point: Population, best: Population) -> _Climb:
        pair = Pair.of(point, best)
        return _Climb(pair, pair, jnp.int32(0))

    def ask(self, key: Array, genes: Reals, state: _Climb) -> tuple[Array, _Climb]:
        a, b = state.parents
        return one_child(self.crossover, key, a.x, b.x, genes), state

    def _next(self, state: _Climb, child: Population, round_over: Array) -> tuple[Pair, Pair]:
        # Only the round's best child may enter, so each one is offered to the parents.
        offer = state.parents.offered(child)
        leads = (offer.better.cost < state.kept.better.cost) | (
            (offer.better.cost == state.kept.better.cost)
            & (offer.worse.cost < state.kept.worse.cost)
        )
        kept = update_if(leads, lambda _: state.parents.offered(child), state.kept)
        return replace_if(round_over, kept, state.parents), kept

    def tell(
        self, genes: Reals, state: _Climb, tried: Population, gradient: Any
    ) -> tuple[_Climb, Array]:
        count = state.tried + 1
        parents, kept = self._next(state, tried, count % self.n_off == 0)
        return _Climb(parents, kept, count), count >= self.n_off * self.n_it

    def outcome(self, state: _Climb) -> Pair:
        return state.kept


class XLS(XHC):
    """`XHC` without the climbing: all `n_off` x `n_it` children come from the first pair.

    The best two of parents and children are returned.

    >>> XLS().n_off
    3
    """

    def _next(self, state: _Climb, child: Population, round_over: Array) -> tuple[Pair, Pair]:
        return state.parents, state.kept.offered(child)


class _Walk(NamedTuple):
    point: Population
    best: Population
    bias: Array
    move: Array
    size: Array
    streak: Array  # successes in a row if positive, failures if negative
    reversing: Array
    iteration: Array


class SolisWets(LocalSearch):
    """The random walk of Solis and Wets (1981).

    Each of `n_it` iterations tries a normal move around a bias and, if that fails, its
    opposite. The bias follows the successful moves. The deviation starts at `step` times each
    variable's range, doubles after five successes in a row and halves after three failures.

    >>> SolisWets(n_it=1000)
    SolisWets(n_it=1000, step=0.01)
    """

    n_it: int = count(100, 1)
    step: float = rate(0.01, 0.0, math.inf)

    def start(self, genes: Reals, point: Population, best: Population) -> _Walk:
        zeros, size, zero = (
            jnp.zeros_like(point.x),
            jnp.asarray(self.step, genes.dtype),
            jnp.int32(0),
        )
        return _Walk(point, best, zeros, zeros, size, zero, jnp.array(False), zero)

    def ask(self, key: Array, genes: Reals, state: _Walk) -> tuple[Array, _Walk]:
        noise = random.normal(key, (genes.size,), genes.dtype)
        move = jnp.where(
            state.reversing, -state.move, state.bias + state.size * genes.width * noise
        )
        return state.point.x + move, state._replace(move=move)

    def tell(
        self, genes: Reals, state: _Walk, tried: Population, gradient: Any
    ) -> tuple[_Walk, Array]:
        success = tried.cost < state.point.cost
        failure = ~success & state.reversing
        after_success = jnp.where(state.reversing, state.bias, 0.2 * state.bias) + 0.4 * state.move
        bias = jnp.where(success, after_success, jnp.where(failure, state.bias / 2, state.bias))
        streak = jnp.where(success, jnp.maximum(state.streak, 0) + 1, state.streak)
        streak = jnp.where(failure, jnp.minimum(streak, 0) - 1, streak)
        size = jnp.where(streak >= 5, jnp.minimum(2 * state.size, 1), state.size)
        size = jnp.where(streak <= -3, size / 2, size)
        iteration = state.iteration + (success | failure).astype(np.int32)
        walk = state._replace(
            point=choose(success, tried, state.point),
            bias=bias,
            size=size,
            streak=jnp.where((streak >= 5) | (streak <= -3), 0, streak),
            reversing=~(success | failure),
            iteration=iteration,
        )
        return walk, iteration >= self.n_it

    def outcome(self, state: _Walk) -> Pair:
        return Pair.of(state.point, state.best)
