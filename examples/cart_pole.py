"""Train a policy to swing up a pole on a cart, from many seeds, and plot the learning curves.

Every rollout starts from another state, so the reward is noisy. The points of a generation share
their start, which makes them easier to compare.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je

STEPS, DT, TRACK = 150, 0.04, 2.4
CART, POLE, HALF_LENGTH, GRAVITY, FORCE = 1.0, 0.1, 0.5, 9.8, 12.0


def first_weights(key, hidden=12):
    return {
        "hidden": jax.random.normal(key, (5, hidden)) / 5,
        "bias": jnp.zeros(hidden),
        "out": jnp.zeros(hidden),
    }


def push(weights, state):
    place, speed, angle, spin = state
    seen = jnp.stack([place, speed / 2, jnp.cos(angle), jnp.sin(angle), spin / 4])
    hidden = jnp.tanh(jnp.sum(seen[:, None] * weights["hidden"], axis=0) + weights["bias"])
    return FORCE * jnp.tanh(jnp.sum(hidden * weights["out"]))


def moved(state, force):
    """One step of the cart and the pole. The angle is 0 when the pole is upright."""
    place, speed, angle, spin = state
    sin, cos, mass = jnp.sin(angle), jnp.cos(angle), CART + POLE
    drive = (force + POLE * HALF_LENGTH * spin**2 * sin) / mass
    turn = (GRAVITY * sin - cos * drive) / (HALF_LENGTH * (4 / 3 - POLE * cos**2 / mass))
    speed, spin = speed + DT * (drive - POLE * HALF_LENGTH * turn * cos / mass), spin + DT * turn
    return place + DT * speed, speed, angle + DT * spin, spin


def reward(weights, key):
    """The mean height of the pole, from 0 to 1. It counts less off centre, and while spinning."""

    def step(state, _):
        state = place, _, angle, spin = moved(state, push(weights, state))
        worth = jnp.maximum(1 - (place / TRACK) ** 2, 0) / (1 + (spin / 5) ** 2)
        return state, worth * (1 + jnp.cos(angle)) / 2

    start = jnp.array([0, 0, jnp.pi, 0]) + 0.1 * jax.random.normal(key, (4,))
    return jnp.mean(jax.lax.scan(step, tuple(start), length=STEPS)[1])


def train(algorithm, runs=16, max_evals=30_000):
    weights = jax.vmap(first_weights)(jax.random.split(jax.random.key(0), runs))
    return je.maximize(
        je.noisy(reward, common=True),
        je.Box(-np.inf, np.inf, shape=first_weights(jax.random.key(0)), init=(-1, 1)),
        x0=je.per_run(weights),
        algorithm=algorithm,
        key=0,
        runs=runs,
        max_evals=max_evals,
    )


if __name__ == "__main__":
    results = {"OpenES": train(je.OpenES(sigma=0.2)), "PGPE": train(je.PGPE(sigma=0.2))}
    print(*results.values(), sep="\n")
    figure = je.studies.plot_convergence(results, title="Cart-pole swing-up, 16 seeds")
    figure.axes[0].set(xlabel="rollouts", ylabel="mean reward", yscale="linear")
    figure.savefig("cart_pole.png")
