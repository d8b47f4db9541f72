"""RCMA on Rosenbrock-25, against a direct `vmap` of the paper's loop, and against plain C."""

import ctypes
import shutil
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import lax

import jaxevo as je
from benchmarks.harness import CORES, Case, Job, Side, jaxevo_job, on_every_core, over_devices

N, POPULATION, EVALS, RUNS, BOUND = 25, 60, 5000, 256, 5.12


def pbx(key, a, b):
    coin, genes = jax.random.split(key)
    centre, reach = jnp.where(jax.random.bernoulli(coin), a, b), jnp.abs(a - b)
    low, high = jnp.maximum(centre - reach, -BOUND), jnp.minimum(centre + reach, BOUND)
    return jax.random.uniform(genes, (N,), minval=low, maxval=high)


def bga(key, x):
    hit, sign, terms = jax.random.split(key, 3)
    size = jax.random.bernoulli(terms, 1 / 16, (N, 16)) @ 2.0 ** -jnp.arange(16)
    step = jax.random.rademacher(sign, (N,)) * 0.2 * BOUND * size
    return jnp.clip(x + jax.random.bernoulli(hit, 1 / N, (N,)) * step, -BOUND, BOUND)


def replace(x, f, row, point, value):
    better = value < f[row]
    return x.at[row].set(jnp.where(better, point, x[row])), f.at[row].min(value)


def direct_job() -> Job:
    fun = je.problems.rosenbrock(N).fun

    def climb(key, x, f, child, value):
        def one_round(pair, key):
            brood = jax.vmap(pbx, (0, None, None))(jax.random.split(key, 3), *pair[0])
            values = jax.vmap(fun)(brood)
            return replace(*pair, jnp.argmax(pair[1]), brood[values.argmin()], values.min()), None

        best = jnp.argmin(f)
        pair = jnp.stack([x[best], child]), jnp.stack([f[best], value])
        points, values = lax.scan(one_round, pair, jax.random.split(key, 3))[0]
        top = jnp.argmin(values)
        return *replace(x, f, best, points[top], values[top]), points[1 - top], values[1 - top]

    def step(carry):
        key, x, f, evals = carry
        key, *keys = jax.random.split(key, 7)
        first = jax.random.randint(keys[0], (), 0, POPULATION)
        others = (first + jax.random.randint(keys[1], (25,), 1, POPULATION)) % POPULATION
        mate = others[jnp.argmax(jnp.sum((x[others] - x[first]) ** 2, axis=1))]
        child = bga(keys[3], pbx(keys[2], x[first], x[mate]))
        value = fun(child)
        climbs = (value < f.max()) | jax.random.bernoulli(keys[4], 0.0625)
        x, f, child, value = lax.cond(
            climbs, climb, lambda _, *same: same, keys[5], x, f, child, value
        )
        return key, *replace(x, f, jnp.argmax(f), child, value), evals + 1 + 9 * climbs

    def one_run(key):
        key, first = jax.random.split(key)
        x = jax.random.uniform(first, (POPULATION, N), minval=-BOUND, maxval=BOUND)
        start = key, x, jax.vmap(fun)(x), POPULATION
        return lax.while_loop(lambda carry: carry[3] < EVALS, step, start)[2].min()

    return over_devices(one_run, RUNS, EVALS)


@cache
def compiled_c():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_suffix(".c"), Path(folder) / "rcma.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library], check=True)
        run = ctypes.CDLL(str(library)).rcma
    run.argtypes, run.restype = [ctypes.c_uint64, ctypes.c_int], ctypes.c_double
    return run


def c_runs(seed: int) -> tuple[int, list[float]]:
    """One process's share of the runs."""
    count = RUNS // CORES
    return count * EVALS, [compiled_c()(seed * count + run, EVALS) for run in range(count)]


_PLAIN_C = Side("plain C", on_every_core, {"one": c_runs, "count": CORES}, "float64")
_OURS = {
    "problem": partial(je.problems.rosenbrock, N),
    "algorithm": je.RCMA,
    "runs": RUNS,
    "max_evals": EVALS,
}
CASES = {
    "rcma": Case(
        f"Rosenbrock-{N}, {RUNS} runs of {EVALS:,} evaluations",
        "median best",
        (
            Side("`RCMA`", jaxevo_job, _OURS, "float64"),
            Side("direct `vmap`", direct_job, dtype="float64", cpu_devices=CORES),
            *([_PLAIN_C] if shutil.which("cc") else []),
        ),
    )
}
