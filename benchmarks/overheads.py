"""What a search costs beyond its evaluations: python -m benchmarks.overheads [PART ...]

first  from starting Python to the result, beside SciPy's differential evolution
host   for each evaluation of a `je.host` objective, beside the same
cores  one run with a heavy objective, on one core and on all (Linux only)
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np
from scipy.optimize import differential_evolution

import jaxevo as je

ROUNDS, EVALS = 5, 20_000
OURS = """
import jax.numpy as jnp, jaxevo as je
f = lambda x: jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))
je.minimize(f, je.Box(-5.12, 5.12, shape=10), key=0, max_evals=30_000)
"""
SCIPY = """
import numpy as np, scipy.optimize as so
f = lambda x: np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)))
so.differential_evolution(f, [(-5.12, 5.12)] * 10, maxiter=199, tol=0, polish=False, seed=0)
"""
HEAVY = """
import os, sys, time
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1]) or None])
import jax, jax.numpy as jnp, jaxevo as je
def f(x):
    step = lambda _, s: s + 0.001 * jnp.tanh(x * jnp.roll(s, 1) - s)
    return jnp.sum(jax.lax.fori_loop(0, 4000, step, jnp.ones(10)) ** 2)
for _ in range(2):
    began, ga = time.perf_counter(), je.GA(population=1024)
    je.minimize(f, je.Box(-2, 2, shape=10), key=0, max_evals=16_384, algorithm=ga)
print(time.perf_counter() - began)
"""


def python(program, *arguments, **settings):
    command, env = [sys.executable, "-c", program, *arguments], os.environ | settings
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


def seconds(call, *args, **kwargs):
    began = time.perf_counter()
    call(*args, **kwargs)
    return time.perf_counter() - began


def medians(sides, unit):
    """Of some measurements, which are taken turn about after one round to warm up."""
    rounds = [[measure() for measure in sides.values()] for _ in range(ROUNDS + 1)][1:]
    found = dict(zip(sides, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    for name, value in found.items():
        print(f"| {name} | {value:.3g} {unit} | {value / next(iter(found.values())):.2f}x |")


def first():
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder}
        cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        sides = {
            "SciPy": lambda: seconds(python, SCIPY),
            "the default": lambda: seconds(python, OURS, JAX_ENABLE_COMPILATION_CACHE="false"),
            "with a warm cache": lambda: seconds(python, OURS, **cache),
        }
        medians(sides, "s")


def rastrigin(x):
    return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)))


def host():
    def beyond_the_objective(search, n):
        alone = seconds(lambda: [rastrigin(x) for x in np.ones((2000, n))]) / 2000
        began, evals = time.perf_counter(), search(n)
        return 1e6 * ((time.perf_counter() - began) / evals - alone)

    def scipy(n):
        never = {"maxiter": EVALS // (15 * n), "tol": 0, "atol": -1, "polish": False}
        return differential_evolution(rastrigin, [(-5.12, 5.12)] * n, seed=0, **never).nfev

    def ours(name):
        call = {"key": 0, "max_evals": EVALS, "algorithm": getattr(je, name)()}
        return lambda n: je.minimize(je.host(rastrigin), je.Box(-5.12, 5.12, shape=n), **call).evals

    for n, names in (2, ["Relay"]), (10, ["Relay", "GA", "RCMA"]):
        searches = {"SciPy": scipy} | {name: ours(name) for name in names}
        sides = {
            f"{name}, {n} variables": lambda each=each, n=n: beyond_the_objective(each, n)
            for name, each in searches.items()
        }
        medians(sides, "us")


def cores():
    sides = {"every core": "0", "one core": "1"}
    medians({name: lambda n=n: float(python(HEAVY, n)) for name, n in sides.items()}, "s")


if __name__ == "__main__":
    parts = {"first": first, "host": host, "cores": cores}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
