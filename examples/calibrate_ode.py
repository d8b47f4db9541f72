"""Calibrate a predator-prey model to simulated counts.

The four rates are known only to within a factor of a hundred, so they are searched on a
logarithmic scale. Rates at which the solver blows up give NaN, which simply loses.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je

TRUE_RATES = {"birth": 1.1, "predation": 0.4, "death": 0.4, "conversion": 0.1}
STEP, STEPS = 0.25, 60


def trajectory(rates):
    """The logarithms of both populations, by the classical Runge-Kutta method."""

    def slope(state):
        prey, predators = jnp.exp(state)
        growth = rates["birth"] - rates["predation"] * predators
        return jnp.stack([growth, rates["conversion"] * prey - rates["death"]])

    def step(state, _):
        a = slope(state)
        b = slope(state + STEP / 2 * a)
        c = slope(state + STEP / 2 * b)
        state += STEP / 6 * (a + 2 * b + 2 * c + slope(state + STEP * c))
        return state, state

    return jax.lax.scan(step, jnp.log(jnp.array([8.0, 2.0])), length=STEPS)[1]


def residuals(rates, observed):
    return trajectory(rates) - observed


if __name__ == "__main__":
    observed = trajectory(TRUE_RATES) + np.random.default_rng(0).normal(0, 0.05, (STEPS, 2))
    space = je.Box(dict.fromkeys(TRUE_RATES, 0.03), 3.0, log=True)
    result = je.least_squares(residuals, space, args=(observed,), key=0, runs=4, max_evals=1000)
    best = result.best()
    for name, value in best.x.items():
        print(f"{name:11} {value:.4f} +- {best.x_error[name]:.4f}   (true {TRUE_RATES[name]})")
