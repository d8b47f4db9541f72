"""A random walk that adapts its step."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import random
from jaxevo._core.settings import count, rate
from jaxevo.fast import choose
from jaxevo.ops._common import Population
from jaxevo.ops.local_search.base import LocalSearch, Pair
from jaxevo.spaces import Reals


class _Walk(NamedTuple):
    point: Population
    best: Population
    bias: Array
    move: Array
    size: Array
    streak: Array  # successes in a row if positive, failures if negative
    reversing: Array
    iteration: Array


class SolisWets(LocalSearch[_Walk]):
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
        zeros = jnp.zeros_like(point.x)
        size = jnp.asarray(self.step, genes.dtype)
        zero = jnp.int32(0)
        return _Walk(point, best, zeros, zeros, size, zero, jnp.array(False), zero)

    def ask(self, key: Array, genes: Reals, state: _Walk) -> tuple[Array, _Walk]:
        noise = random.normal(key, (genes.size,), genes.dtype)
        move = jnp.where(
            state.reversing, -state.move, state.bias + state.size * genes.width * noise
        )
        return state.point.x + move, state._replace(move=move)

    def tell(
        self, genes: Reals, state: _Walk, tried: Population, gradient: Array | None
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
