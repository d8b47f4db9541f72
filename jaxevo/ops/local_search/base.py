"""What a local search is."""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core.settings import Settings
from jaxevo.fast import choose
from jaxevo.ops._common import Population, RealSpace, floats, not_nan, reals
from jaxevo.spaces import Reals
from jaxevo.types import Key

State = TypeVar("State")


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


class LocalSearch(Settings, abc.ABC, Generic[State]):
    """Improves a point, perhaps with the help of the best one known.

    One evaluation a step lets it run inside any algorithm, under an exact budget, and cost
    nothing in the runs that are not using it.

    >>> from jaxevo.ops import XHC
    >>> isinstance(XHC(), LocalSearch)
    True
    """

    #: Whether `tell` needs the gradient of the cost.
    uses_gradient: ClassVar[bool] = False

    @abc.abstractmethod
    def start(self, genes: Reals, point: Population, best: Population) -> State:
        """The state for a search from `point`. Each argument has an `x` and a `cost`."""

    @abc.abstractmethod
    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, State]:
        """The next genome to evaluate, and the state."""

    @abc.abstractmethod
    def tell(
        self, genes: Reals, state: State, tried: Population, gradient: Array | None
    ) -> tuple[State, Array]:
        """The state, and whether the search is over."""

    @abc.abstractmethod
    def outcome(self, state: State) -> tuple[Population, Population]:
        """What became of `point` and `best`: the better of the two, then the other."""

    def run(
        self,
        key: Key,
        fun: Callable[[Array], Array],
        x: ArrayLike,
        mate: ArrayLike,
        space: RealSpace,
    ) -> tuple[Array, Array, Array]:
        """One whole search of `fun` from `x` and `mate`: the best point, its value, the count.

        >>> from jaxevo import Box
        >>> from jaxevo.ops import XHC
        >>> x, value, evals = XHC().run(0, lambda x: x @ x, [1.0, 1], [2.0, 0], Box(-3, 3, shape=2))
        >>> bool(value < 2), int(evals)
        (True, 11)
        """
        genes = reals(space, type(self).__name__)

        def evaluated(x: ArrayLike) -> Population:
            x = genes.repair(floats(x))
            return Population(x, not_nan(fun(x)).astype(x.dtype))

        def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, _, evals = carry
            x, state = self.ask(random.fold_in(key, evals), genes, state)
            tried = evaluated(x)
            gradient = jax.grad(fun)(tried.x) if self.uses_gradient else None
            return *self.tell(genes, state, tried, gradient), evals + 1

        first = self.start(genes, evaluated(x), evaluated(mate)), jnp.array(False), jnp.int32(2)
        state, _, evals = lax.while_loop(lambda carry: ~carry[1], step, first)
        return *self.outcome(state)[0], evals
