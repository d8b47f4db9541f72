"""Crossover hill-climbing: figure 1 of Lozano et al. (2004). See docs/papers/rcma.md."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core import checks
from jaxevo._core.settings import count, operator
from jaxevo.fast import take, update_if
from jaxevo.fast.control import replace_if
from jaxevo.fast.layouts import SIDE_BY_SIDE, settled_as
from jaxevo.ops._common import Population, RealSpace, couple, not_nan, reals, values_at
from jaxevo.ops.crossover.blend import pbx
from jaxevo.ops.crossover.couples import one_child
from jaxevo.ops.local_search.base import LocalSearch, Pair
from jaxevo.spaces import Reals
from jaxevo.types import Cost, Crossover, Genomes, Key


class _Climb(NamedTuple):
    parents: Pair
    kept: Pair  # XHC: the parents of the next round. XLS: the best two so far
    tried: Array


class XHC(LocalSearch[_Climb]):
    """Crossover hill-climbing (Lozano, Herrera, Krasnogor and Molina, 2004).

    In each of `n_it` rounds a pair has `n_off` children, and the best of them replaces the
    pair's worse member if it is better. The step size adapts as the pair draws together.

    >>> from jaxevo import ops
    >>> XHC(crossover=ops.blx, n_it=5)
    XHC(crossover=blx, n_off=3, n_it=5)
    """

    crossover: Crossover = operator(pbx)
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
        self, genes: Reals, state: _Climb, tried: Population, gradient: Array | None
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


def xhc(
    key: Key,
    fun: Callable[[Array], ArrayLike],
    pair: ArrayLike,
    cost: ArrayLike,
    space: RealSpace,
    *,
    n_off: int = 3,
    n_it: int = 3,
) -> tuple[Genomes, Cost]:
    """One whole climb of `XHC` with PBX: the final pair and its costs, the better first.

    `pair` has the shape (2, n), and `cost` holds its two values, which are not computed again.
    `fun` is evaluated exactly `n_off * n_it` times. NaN counts as +inf.

    >>> from jaxevo import Box
    >>> pair, space = jnp.array([[2.0, 0], [1, 1]]), Box(-3, 3, shape=2)
    >>> pair, cost = xhc(0, lambda x: x @ x, pair, [4, 2], space)
    >>> bool(cost[0] <= cost[1] < 4)
    True
    """
    members, genes = couple(pair, cost), reals(space, "xhc")
    members = members._replace(cost=not_nan(members.cost))
    n_off, n_it = checks.whole("n_off", n_off, 1), checks.whole("n_it", n_it, 1)
    search = XHC(n_off=n_off, n_it=n_it)

    def step(state: _Climb, key: Array) -> tuple[_Climb, None]:
        x, state = search.ask(key, genes, state)
        tried = Population(x, not_nan(values_at(fun, x[None])[0]))
        return search.tell(genes, state, tried, None)[0], None

    with settled_as(SIDE_BY_SIDE):  # the forms without branches, which reverse mode can follow
        first = search.start(genes, take(members, 1), take(members, 0))
        last = search.outcome(lax.scan(step, first, random.split(key, n_off * n_it))[0])
    return jnp.stack([each.x for each in last]), jnp.stack([each.cost for each in last])
