"""Train a small network on a loss that has no useful gradient: the number of mistakes.

The space takes its structure from a pytree of weights, as a Flax or Equinox model's would be.
"""

import jax.numpy as jnp
import numpy as np

import jaxevo as je

WEIGHTS = {"hidden": {"w": np.zeros((2, 6)), "b": np.zeros(6)}, "out": {"w": np.zeros(6), "b": 0.0}}


def predict(weights, points):
    hidden = jnp.tanh(points @ weights["hidden"]["w"] + weights["hidden"]["b"])
    return hidden @ weights["out"]["w"] + weights["out"]["b"] > 0


def mistakes(weights, points, labels):
    return jnp.sum(predict(weights, points) != labels)


if __name__ == "__main__":
    points = np.random.default_rng(0).uniform(-1, 1, (100, 2))
    labels = np.linalg.norm(points, axis=1) < 0.75
    space = je.Box(-5.0, 5.0, shape=WEIGHTS)
    result = je.minimize(
        mistakes, space, args=(points, labels), key=0, runs=4, max_evals=20_000, target=0
    )
    print(result)
    print("hidden weights of the best run:", result.best().x["hidden"]["w"].shape)
