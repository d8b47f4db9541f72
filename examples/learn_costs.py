"""Learn what it costs to give a job to a worker, from nothing but the best assignments.

The best assignment jumps as the costs change, so its gradient is zero wherever it has one. Its
mean under noisy costs is smooth, and `optax.perturbations` estimates the gradient of that.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import perturbations
from scipy.optimize import linear_sum_assignment

import jaxevo as je

SIZE, SKILLS = 5, 3  # workers, with as many jobs; features of each
STEPS, BATCH, SAMPLES = 200, 32, 32
SEARCH = je.Annealing(population=8, mutations=[je.ops.swap_mutation])
TRUE_WEIGHTS = np.float32([[-1.0, 0.5, 0.0], [0.0, -0.5, 1.0], [0.7, 0.0, -0.3]])


def costs_of(weights, workers, jobs):
    """Scaled to one size, since the best assignment says nothing of that."""
    return workers @ (weights / jnp.linalg.norm(weights)) @ jobs.mT


def total(order, costs):
    return jnp.sum(costs[jnp.arange(SIZE), order])


def assign(costs, key):
    """A matrix with a 1 where a worker gets a job. Unlike an order, it can be averaged."""
    space = je.Permutation(SIZE)
    result = je.minimize(total, space, args=(costs,), key=key, algorithm=SEARCH, max_evals=128)
    return jax.nn.one_hot(result.x, SIZE)


def assign_exactly(all_costs):
    return np.eye(SIZE)[[linear_sum_assignment(costs)[1] for costs in np.asarray(all_costs)]]


def simulate(count, seed):
    workers, jobs = np.random.default_rng(seed).standard_normal((2, count, SIZE, SKILLS), "f")
    return workers, jobs, assign_exactly(costs_of(TRUE_WEIGHTS, workers, jobs))


def loss(weights, workers, jobs, observed, key):
    """How far one instance's mean assignment under noisy costs is from the observed one."""
    for_search, for_noise = jax.random.split(key)
    smooth = perturbations.make_perturbed_fun(
        lambda costs: assign(costs, for_search), SAMPLES, sigma=0.2, noise=perturbations.Normal()
    )
    return jnp.mean((smooth(for_noise, costs_of(weights, workers, jobs)) - observed) ** 2)


def train(examples, key):
    """The weights before the first step, and after each."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, STEPS), b1=0.5)

    @jax.jit
    def step(weights, state, key):
        keys = jax.random.split(key, BATCH + 1)
        rows = jax.random.choice(keys[0], len(examples[0]), (BATCH,), replace=False)
        batch = (jnp.asarray(each)[rows] for each in examples)
        gradients = jax.vmap(jax.grad(loss), (None, 0, 0, 0, 0))(weights, *batch, keys[1:])
        updates, state = optimizer.update(gradients.mean(axis=0), state)
        return optax.apply_updates(weights, updates), state

    first, *keys = jax.random.split(key, STEPS + 1)
    path = [jax.random.normal(first, (SKILLS, SKILLS))]
    state = optimizer.init(path[0])
    for each in keys:
        weights, state = step(path[-1], state, each)
        path.append(weights)
    return path


def mistakes(weights, workers, jobs, observed):
    """The share of workers to whom an exact solver gives the wrong job, under the model's costs."""
    return 1 - np.sum(assign_exactly(costs_of(weights, workers, jobs)) * observed, -1).mean()


if __name__ == "__main__":
    seen, held_out = simulate(200, seed=0), simulate(1000, seed=1)
    path = train(seen, jax.random.key(0))
    before, after = (mistakes(weights, *held_out) for weights in (path[0], path[-1]))
    print(f"wrong jobs in 1,000 new instances: {before:.1%} before training, {after:.1%} after")
