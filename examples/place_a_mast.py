"""Train a model through a constrained inner problem with many local optima.

A small model reads the weather and predicts how much signal each of three towns will want. A
mast then goes where it serves them best: within reach of the depot, and off the lake. Only good
past sites are given, so the model learns through the optimum. The same pipeline with a local
solver keeps to the town that it starts near, and cannot learn the others.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxevo as je

TOWNS = np.array([[-1.6, 0.9], [1.7, 1.0], [0.2, -1.8]])
LAKE, STEPS = np.array([1.3, 0.8]), 80
TRUE = {"weights": np.array([[1.2, -0.4], [-0.9, 0.9], [-0.2, -1.1]]), "shift": np.eye(2) / 3}


def forecast(params, weather):
    """How much each town wants, and how far the wind carries the signal."""
    return jax.nn.softmax(params["weights"] @ weather), params["shift"] @ weather


def signal(site, demand, drift):
    distances = jnp.sum((site + drift - TOWNS) ** 2, axis=1)
    return jnp.sum(demand / (1 + distances))


def limits(site, demand, drift):
    return jnp.stack([site @ site - 1.8**2, 0.5**2 - jnp.sum((site - LAKE) ** 2)])


def sites(params, weather, solver):
    return je.argmax(
        signal,
        je.Box(-2.0, 2.0, shape=2),
        constraints=limits,
        run_args=jax.vmap(forecast, (None, 0))(params, weather),
        runs=len(weather),
        key=0,
        on_failure="zero",
        **solver,
    )


# One descent from a fixed start, which ends when it stops gaining.
ONE_DESCENT = {"algorithm": je.SQP(population=2), "x0": np.array([[-1.0, 0.5]] * 2)}
SOLVERS = {
    "global": {"max_evals": 200},
    "local": {"max_evals": 40, "stop": je.Stop(stall_evals=3, tolerance=1e-6), **ONE_DESCENT},
}


def loss(params, weather, known, solver):
    """The mean distance to the known sites, and by how much they beat those that were found."""
    found = sites(params, weather, solver)
    distance = jnp.sqrt(jnp.sum((found.x - known) ** 2, axis=1) + 1e-6).mean()
    # The gradient of `x` moves a site within its basin. That of `fun` changes which basin wins.
    regret = found.fun - jax.vmap(signal)(known, *jax.vmap(forecast, (None, 0))(params, weather))
    return distance + 5 * regret.mean(), distance


def train(solver, weather, known):
    """The parameters, and the mean distance before each step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))

    @jax.jit
    def step(params, state):
        slopes, distance = jax.grad(loss, has_aux=True)(params, weather, known, solver)
        updates, state = optimizer.update(slopes, state)
        return optax.apply_updates(params, updates), state, distance

    params, distances = jax.tree.map(lambda a: jnp.zeros(a.shape), TRUE), []
    state = optimizer.init(params)
    for _ in range(STEPS):
        params, state, distance = step(params, state)
        distances.append(float(distance))
    return params, distances


if __name__ == "__main__":
    seen, unseen = np.random.default_rng(0).normal(size=(2, 48, 2))
    known, wanted = (sites(TRUE, weather, SOLVERS["global"]).x for weather in (seen, unseen))
    curves, errors = {}, {}
    for name, solver in SOLVERS.items():
        params, curves[name] = train(solver, seen, known)
        errors[name] = np.linalg.norm(sites(params, unseen, solver).x - wanted, axis=1)
        print(f"{name}: {np.mean(curves[name][-10:]):.2f} away in the last ten steps;", end=" ")
        print(f"on new weather, {np.mean(errors[name] < 0.05):.0%} are within 0.05")
