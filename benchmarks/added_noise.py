"""The median true value that the default reaches on noisy bowls. See docs/noise.md.

python -m benchmarks.added_noise [VARIABLES [RUNS]]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je

#: By name: the condition, the deviation of noise in the value, and that of noise in the point.
CASES = {"sphere": (1.0, 1.0, 0.0), "ellipsoid": (100.0, 1.0, 0.0), "shaken": (1.0, 0.0, 0.5)}


def true_value(x, condition):
    n = x.shape[-1]
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    turned = jnp.sum((x - np.linspace(-4, 3, n))[..., None] * rotation, axis=-2)
    return jnp.sum(condition ** np.linspace(0, 1, n) * turned**2, axis=-1)


def value(x, key, condition, in_value, in_point):
    luck = jax.random.normal(key, x.shape)
    return true_value(x + in_point * luck, condition) + in_value * luck[0]


def main(n=10, runs=100):
    print(f"| `common` | budget | {' | '.join(CASES)} |\n" + "| --- " * 5 + "|")
    for common in False, True:
        fun, space = je.noisy(value, common=common), je.Box(-5, 5, shape=n)
        for budget in 300, 2000, 20_000:
            call, medians = {"key": 0, "runs": runs, "max_evals": budget, "history": 0}, []
            for case in CASES.values():
                result = je.minimize(fun, space, args=case, **call)
                medians.append(f"{np.median(true_value(result.x, case[0])):.2g}")
            print(f"| {common} | {budget:,} | {' | '.join(medians)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
