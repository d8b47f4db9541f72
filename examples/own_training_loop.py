"""Train a policy in a scan of your own, with running statistics of what it observes.

A cart must come to rest at the origin. Its sensors have offsets and units that the policy is not
told, so each generation normalises them by the mean and variance of all observations so far.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import jaxevo as je

STEPS, DT, HIDDEN, GENERATIONS = 40, 0.1, 8, 100
UNITS, OFFSETS = jnp.array([100.0, 0.01]), jnp.array([500.0, 0.0])  # of place and speed
STARTS = jnp.array([[-2.0, 0.0], [-1.0, 1.0], [1.0, 1.0], [2.0, -1.0], [0.0, -2.0]])


class Statistics(NamedTuple):
    count: jax.Array
    mean: jax.Array
    variance: jax.Array

    def including(self, seen):
        seen = seen.reshape(-1, len(self.mean))
        share, shift = len(seen) / (self.count + len(seen)), seen.mean(axis=0) - self.mean
        variance = (1 - share) * (self.variance + share * shift**2) + share * seen.var(axis=0)
        return Statistics(self.count + len(seen), self.mean + share * shift, variance)


NONE_YET = Statistics(jnp.zeros(()), jnp.zeros(2), jnp.ones(2))


def rollout(weights, statistics, start):
    """The mean distance from rest at the origin, and the observations."""

    def step(state, _):
        seen = OFFSETS + UNITS * state
        inputs = (seen - statistics.mean) / jnp.sqrt(statistics.variance + 1e-12)
        hidden = jnp.tanh(inputs @ weights["hidden"] + weights["bias"])
        speed = state[1] + DT * 4 * jnp.tanh(hidden @ weights["out"])[0]
        state = jnp.stack([state[0] + DT * speed, speed])
        return state, (jnp.abs(state[0]) + 0.1 * jnp.abs(speed), seen)

    distances, seen = jax.lax.scan(step, start, length=STEPS)[1]
    return distances.mean(), seen


def evaluate(weights, statistics):
    distances, seen = jax.vmap(rollout, (None, None, 0))(weights, statistics, STARTS)
    return distances.mean(), seen


def train(key, generations=GENERATIONS, normalise=True):
    """The last weights and statistics, and a log with a row for each generation."""
    shapes = {"hidden": (2, HIDDEN), "bias": (HIDDEN,), "out": (HIDDEN, 1)}
    algorithm = je.OpenES(
        population=32,
        sigma=optax.cosine_decay_schedule(0.2, generations, alpha=0.1),
        optimizer=optax.adamw(0.05, mask={"hidden": True, "bias": False, "out": True}),
    )
    search = je.AskTell(algorithm, je.Box(-jnp.inf, jnp.inf, shape=shapes, init=(-0.3, 0.3)))
    evaluate_all = jax.vmap(evaluate, (0, None))

    def generation(carry, _):
        state, statistics = carry
        weights, _, state = search.ask(state)
        distances, seen = evaluate_all(weights, statistics)
        state = search.tell(state, distances)
        statistics = statistics.including(seen) if normalise else statistics
        # As the statistics move, old values go stale. So judge the centre, not the best so far.
        log = {"centre": evaluate(search.centre(state), statistics)[0], "samples": distances.mean()}
        return (state, statistics), log

    weights = search.first(key)
    state = search.init(key, weights, evaluate_all(weights, NONE_YET)[0])
    (state, statistics), log = jax.lax.scan(generation, (state, NONE_YET), length=generations)
    return search.centre(state), statistics, log


if __name__ == "__main__":
    keys, logs = jax.random.split(jax.random.key(0), 16), {}
    for name, normalise in ("normalised", True), ("raw", False):
        logs[name] = jax.jit(jax.vmap(lambda key, on=normalise: train(key, normalise=on)[2]))(keys)
        print(f"{name} observations: median distance {jnp.median(logs[name]['centre'][:, -1]):.2f}")
