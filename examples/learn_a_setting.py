"""Learn the self-adaptive SBX's alpha by differentiating whole searches, over many seeds.

The derivative sees how alpha moves each child, but not how that would change who is selected.
It is therefore biased, so the learnt alpha is judged on seeds that the training never saw.
"""

import jax
import jax.numpy as jnp
import optax

import jaxevo as je

STEPS, FRESH, FIRST_ALPHA = 120, 512, 1.05
space = je.Box(-50.0, 50.0, shape=10, init=(10.0, 15.0))  # the start is far from the minimum
sphere = jax.vmap(lambda x: x @ x)


def log_of_best(alpha, key):
    search = je.AskTell(je.SelfAdaptiveSBX(population=100, alpha=alpha), space)

    def step(state, _):
        x, _, state = search.ask(state)
        return search.tell(state, sphere(x)), None

    x = search.first(key)
    state, _ = jax.lax.scan(step, search.init(key, x, sphere(x)), length=STEPS)
    return jnp.log10(search.result(state).fun)


@jax.jit
def loss(alpha, keys):
    with je.layout("side_by_side"):  # the forms that suit a vmap, on any device
        return jnp.mean(jax.vmap(log_of_best, (None, 0))(alpha, keys))


def train(key, updates=30, seeds=32):
    """Each update's alpha. It is 1 + exp(theta), since alpha must stay above 1."""
    # For one setting, forward mode is enough, and keeps nothing of the steps in memory.
    slope = jax.jit(jax.jacfwd(lambda theta, keys: loss(1 + jnp.exp(theta), keys)))
    optimizer = optax.adam(optax.linear_schedule(0.4, 0.0, updates), b1=0.5)
    theta, alphas = jnp.log(jnp.float32(FIRST_ALPHA - 1)), []
    state = optimizer.init(theta)
    for keys in jax.random.split(key, (updates, seeds)):
        update, state = optimizer.update(slope(theta, keys), state)
        theta += update
        alphas.append(float(1 + jnp.exp(theta)))
    return alphas


if __name__ == "__main__":
    alphas, fresh = train(jax.random.key(0)), jax.random.split(jax.random.key(1), FRESH)
    before, after = (float(loss(alpha, fresh)) for alpha in (FIRST_ALPHA, alphas[-1]))
    print(f"alpha went from {FIRST_ALPHA} to {alphas[-1]:.2f}")
    print(f"mean log10 of the best value on {FRESH} fresh seeds: from {before:.2f} to {after:.2f}")
