"""Where each algorithm's time goes: python -m benchmarks.shares [ALGORITHM ...]

A search is one native function, so its stages are timed by difference. The objective is timed
alone, in batches of the algorithm's size. The stream's share is what a second pass of the cipher
adds. Variation is what further calls of `ask` cost, less the stream; it includes the
choice of parents. Selection is the rest: survival, adaptation and the engine's books.
"""

import sys
import time
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import jaxevo as je
from benchmarks.harness import CORES
from jaxevo._settings import part
from jaxevo._xla import kernel, once
from jaxevo.algorithms import Algorithm, count
from jaxevo.studies.names import ALGORITHMS

EVALS, SECONDS = 20_000, 0.4


def repeating(inner: Algorithm, asks: int) -> Algorithm:
    """`inner`, asked `asks` times a step. The last answer is the one that it would have given."""

    def ask(self, key, genes, state):
        def discarded(i, total):
            x = self.inner.ask(je.random.fold_in(key, i), genes, state)[0]
            return total + once(x)[0, 0].astype(np.float32)

        total = lax.fori_loop(1, self.asks, discarded, np.float32(0))
        x, mask, later = self.inner.ask(key, genes, state)
        return x, mask & (total != np.float32(1e30)), later

    kind = type(inner)
    if kind not in _wrappers:
        passed = ["search_space", "first_size", "first_population", "init", "tell", "members"]
        passed.append("wants_gradient")
        body: dict[str, Any] = {
            name: lambda self, *args, name=name: getattr(self.inner, name)(*args) for name in passed
        }
        body |= {
            name: getattr(inner, name) for name in ("sparse", "several_objectives", "uses_gradient")
        }
        body |= {"ask": ask, "inner": part(None, Algorithm), "asks": count(1, 1)}
        body["__annotations__"] = {"inner": Any, "asks": int}
        _wrappers[kind] = type("Repeating", (Algorithm,), body)
    return _wrappers[kind](inner=inner, asks=asks)


_wrappers: dict[type, type] = {}


def ciphering(times: int):
    """Threefry applied to its own output, which is as random and `times` as costly."""
    cipher = je.random._threefry

    def repeated(words, counter):
        for _ in range(times):
            x, y = cipher(words, counter)
            counter = x ^ y
        return x, y

    return mock.patch.object(je.random, "_threefry", repeated)


def least_time(work) -> float:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - began)
    return min(times)


def search_cost(problem, algorithm) -> float:
    """Seconds of one core for each evaluation."""

    def search(runs):
        call = {"key": 0, "algorithm": algorithm, "max_evals": EVALS, "history": 0}
        return je.minimize(problem.fun, problem.space, runs=runs, **call)

    few = 4 * CORES
    search(few)
    runs = few * max(1, round(SECONDS / least_time(lambda: search(few))))
    return CORES * least_time(lambda: search(runs)) / (runs * EVALS)


def objective_cost(problem, algorithm) -> float:
    optimizer = je.Optimizer(algorithm, problem.space, key=0)
    optimizer.tell(jax.vmap(problem.fun)(optimizer.ask()))
    space = algorithm.search_space(problem.space)
    rows = len(optimizer.ask())
    batches = space.genes.sample(0, 8 * rows).reshape(8, rows, -1)
    steps, fun = 2_000_000 // rows, jax.vmap(lambda genome: problem.fun(space.decode(genome)))

    def loop(batches):
        return lax.fori_loop(0, steps, lambda i, sums: sums + fun(batches[i % 8]), fun(batches[0]))

    program = jax.jit(kernel(loop))
    return least_time(lambda: program(batches)) / (steps * rows)


def row(name: str) -> str:
    algorithm = je.IMDM(precision=5) if name == "IMDM" else ALGORITHMS[name]()
    problem = je.problems.zdt1() if algorithm.several_objectives else je.problems.rosenbrock(30)
    whole, objective = search_cost(problem, algorithm), objective_cost(problem, algorithm)
    single, triple = (search_cost(problem, repeating(algorithm, asks)) for asks in (1, 3))
    jax.clear_caches()
    with ciphering(2), jax.default_matmul_precision("highest"):  # the setting forces a new program
        stream = max(search_cost(problem, algorithm) - whole, 0)
    jax.clear_caches()
    variation = np.clip((triple - single) / 2 - stream, 0, whole - objective - stream)
    shares = (
        np.array([objective, stream, variation, whole - objective - stream - variation]) / whole
    )
    cells = [f"{CORES / whole / 1e6:.3g}", *(f"{share:.0%}" for share in shares)]
    return f"| `{name}` | {' | '.join(cells)} | {whole / objective:.0f}x |"


if __name__ == "__main__":
    print(
        "| | M evals/s | objective | stream | variation | selection | time over the objective's |"
    )
    print("| --- " * 7 + "|")
    for each in sys.argv[1:] or [name for name in ALGORITHMS if name != "Polished"]:
        print(row(each), flush=True)
