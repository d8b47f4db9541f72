"""What a search costs beyond its evaluations: python -m benchmarks.overheads [PART ...]

first  from starting Python to the result, beside SciPy's differential evolution
host   for each evaluation of a `je.host` objective, beside the same
cores  one run with a heavy objective, on one core and on all (Linux only)
jit    512 runs under `jax.jit`, beside the same call outside it
sizes  the first call, with few and with many objectives or parts of a space
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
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
SIZES = """
import sys, time, jax.numpy as jnp, jaxevo as je
count, began = int(sys.argv[2]), time.perf_counter()
if sys.argv[1] == "objectives":
    centres, space = jnp.linspace(0, 1, 10 * count).reshape(count, 10), je.Box(0, 1, shape=10)
    f, algorithm = lambda x: jnp.sum((x - centres) ** 2, axis=1), je.NSGA3()
else:
    space = je.Mixed([je.Box(0.1, 1, log=True), je.Choice([1.0, 2.0, 3.0])] * (count // 2))
    f, algorithm = lambda parts: sum(part**2 for part in parts), None
je.minimize(f, space, key=0, max_evals=1000, algorithm=algorithm)
print(time.perf_counter() - began)
"""


def python(program, *arguments, **settings):
    command, env = [sys.executable, "-c", program, *arguments], os.environ | settings
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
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


def jit():
    def bumpy(x, shift):
        return jnp.sum((x - shift) ** 2 + 1 - jnp.cos(2 * jnp.pi * (x - shift)))

    shifts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (512, 10)))
    call = {"fun": bumpy, "space": je.Box(-5, 5, shape=10), "key": 0, "max_evals": 3000}
    for search in je.minimize, je.argmin:

        def as_runs(shifts, search=search):
            return search(**call, runs=len(shifts), run_args=(shifts,)).x

        forms = {"eager": as_runs, "under jit": jax.jit(as_runs)}
        forms["under jit and vmap"] = jax.jit(jax.vmap(lambda a, f=search: f(**call, args=(a,)).x))
        sides = {
            f"{search.__name__}, {name}": lambda f=form: seconds(lambda: np.asarray(f(shifts)))
            for name, form in forms.items()
        }
        medians(sides, "s")


def sizes():
    for kind, counts in ("objectives", (3, 50)), ("parts", (4, 100)):
        for count in counts:
            took = python(SIZES, kind, str(count), JAX_ENABLE_COMPILATION_CACHE="false")
            print(f"| {count} {kind} | {float(took):.1f} s |")


if __name__ == "__main__":
    parts = {"first": first, "host": host, "cores": cores, "jit": jit, "sizes": sizes}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
