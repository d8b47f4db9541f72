"""`OpenES` and `PGPE` on a pytree of weights with a cheap objective, beside evosax's."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je
from benchmarks.harness import CORES, Case, Job, Side, over_devices

POPULATION = 64


def distance(weights: dict) -> jax.Array:
    return jnp.mean((weights["kernel"] - 1) ** 2)


def first_weights(n: int) -> dict:
    return {"kernel": np.zeros((n // 100, 100), np.float32)}


def ours(name: str, n: int, runs: int, generations: int) -> Job:
    x0 = first_weights(n)
    space = je.Box(-np.inf, np.inf, shape=x0, init=(-1, 1))
    call = {"runs": runs, "x0": x0, "max_evals": POPULATION * generations}

    def job(seed: int) -> tuple[int, float]:
        result = je.minimize(distance, space, key=seed, algorithm=getattr(je, name)(), **call)
        return int(np.sum(result.evals)), float(np.median(result.fun))

    return job


def evosax(name: str, n: int, runs: int, generations: int) -> Job:
    """With jaxevo's first deviation. The quality is that of its mean, as jaxevo's mostly is."""
    from evosax import algorithms

    own = {"std_schedule": lambda _: 0.1} if name == "Open_ES" else {}
    strategy = getattr(algorithms, name)(POPULATION, x0 := first_weights(n), **own)
    params = strategy.default_params
    params = params if own else params.replace(std_init=0.1)

    def step(state, key):
        ask_key, tell_key = jax.random.split(key)
        x, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, x, jax.vmap(distance)(x), state, params)[0], None

    def run(key):
        state = jax.lax.scan(
            step, strategy.init(key, x0, params), jax.random.split(key, generations)
        )[0]
        return distance(strategy.get_mean(state))

    return over_devices(run, runs, POPULATION * generations)


def case(n: int, runs: int, generations: int) -> Case:
    size, devices = {"n": n, "runs": runs, "generations": generations}, min(runs, CORES)
    return Case(
        f"{n:,} weights, population {POPULATION}, {runs} run(s) of {generations} generations",
        "median value",
        (
            Side("`OpenES`", ours, {"name": "OpenES", **size}),
            Side("evosax `Open_ES`", evosax, {"name": "Open_ES", **size}, cpu_devices=devices),
            Side("`PGPE`", ours, {"name": "PGPE", **size}),
            Side("evosax `PGPE`", evosax, {"name": "PGPE", **size}, cpu_devices=devices),
        ),
        ("k evals/s", 1e3),
    )


CASES = {"weights": case(10**4, 8, 100), "million": case(10**6, 1, 24)}
