"""The searches that are compiled, each as a function of a seed."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxevo as je
from benchmarks.gpu_cost.counts import MARK


def rosenbrock(x: jax.Array) -> jax.Array:
    with jax.named_scope(MARK):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def zdt1(x: jax.Array) -> jax.Array:
    with jax.named_scope(MARK):
        g = 1 + 9 * jnp.mean(x[1:])
        return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def jaxevo_search(name: str, runs: int, n: int, population: int | None) -> Callable[..., Any]:
    algorithm = getattr(je, name)(**({"population": population} if population else {}))
    fun, low, high = (zdt1, 0.0, 1.0) if algorithm.several_objectives else (rosenbrock, -5.0, 5.0)
    call = {"algorithm": algorithm, "runs": runs, "max_evals": 100 * max(1000, population or 0)}
    return lambda seed: je.minimize(fun, je.Box(low, high, shape=(n,)), key=seed, **call)


def evosax_search(name: str, runs: int, n: int, population: int | None) -> Callable[..., Any]:
    from evosax import algorithms
    from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

    usual = {"CMA_ES": 4 + int(3 * math.log(n)), "Open_ES": 64, "PGPE": 64, "PSO": 40}
    size = population or usual.get(name, 100)  # as jaxevo's
    strategy = getattr(algorithms, name)(population_size=size, solution=jnp.zeros(n))
    params, fun = strategy.default_params, jax.vmap(rosenbrock)

    def step(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        x, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, x, fun(x), state, params)[0], None

    def run(key: jax.Array) -> Any:
        x = jax.random.uniform(key, (size, n), minval=-5, maxval=5)
        first = (x, fun(x)) if isinstance(strategy, PopulationBasedAlgorithm) else (x[0],)
        state = jax.lax.scan(step, strategy.init(key, *first, params), jax.random.split(key, 1000))
        return state[0].best_fitness, state[0].best_solution

    return lambda seed: jax.vmap(run)(jax.random.split(jax.random.key(seed), runs))
