"""Learn the parameters of an energy whose global minimum should land on given targets.

The energy has many wells, so the inner problem needs a global search. optax trains through it.
"""

import jax
import jax.numpy as jnp
import optax

import jaxevo as je

INPUTS = jnp.linspace(-1, 1, 8)
TARGETS = 1.5 * INPUTS + 0.5


def energy(y, params, x):
    offset = y - (params["slope"] * x + params["bias"])
    return offset**2 / 4 - jnp.cos(6 * offset)


def loss(params, key):
    result = je.argmin(
        energy,
        je.Box(-5.0, 5.0),
        args=(params,),
        run_args=(INPUTS,),
        runs=len(INPUTS),
        key=key,
        algorithm=je.GA(),
        max_evals=1000,
    )
    return jnp.mean((result.x - TARGETS) ** 2)


if __name__ == "__main__":
    optimizer, params = optax.sgd(0.4), {"slope": jnp.zeros(()), "bias": jnp.zeros(())}

    @jax.jit
    def step(params, state, key):
        updates, state = optimizer.update(jax.grad(loss)(params, key), state)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for number in range(40):
        params, state = step(params, state, jax.random.key(number))
    print(f"slope {params['slope']:.3f}, bias {params['bias']:.3f}   (true 1.5 and 0.5)")
