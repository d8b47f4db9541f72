"""Where each algorithm's time goes: python -m benchmarks.shares [ALGORITHM ...]

A search is one native function, so its stages are timed by difference. The objective is timed
alone, in batches of the algorithm's size. The stream's share is what a nearly free hash saves in
place of the cipher. With that hash, variation is what further calls of `ask` cost; it includes
the choice of parents. Selection is the rest: survival, adaptation and the engine's books.
"""

import contextlib
import sys
import time
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import jaxevo as je
from benchmarks.harness import CORES
from jaxevo._core.settings import part
from jaxevo.algorithms import Algorithm, count
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.kernel import kernel
from jaxevo.studies.names import ALGORITHMS

EVALS, SECONDS, ROUNDS = 20_000, 0.1, 21


def repeating(inner: Algorithm, asks: int) -> Algorithm:
    """`inner`, asked `asks` times a step. The last answer is the one that it would have given."""

    def ask(self, key, genes, state):
        def discarded(i, total):
            x = self.inner.ask(je.random.fold_in(key, i), genes, state)[0]
            return total + compute_once(x)[0, 0].astype(np.float32)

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


@contextlib.contextmanager
def cheap_cipher():
    """A hash of ten operations for Threefry's hundred, random enough to time a search with."""

    def hashed(words, counter):
        x = (counter + (words[0] ^ np.uint32(0x9E3779B9))) * np.uint32(0x85EBCA6B)
        x = ((x ^ (x >> 16)) + words[1]) * np.uint32(0xC2B2AE35)
        x = x ^ (x >> 15)
        return x, (x >> 7) * np.uint32(0x27D4EB2F)

    # The precision changes nothing on CPU, but keeps these programs apart in every cache.
    with mock.patch.object(je.random, "_threefry", hashed), jax.default_matmul_precision("highest"):
        yield


def seconds(work) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def search_timer(problem, algorithm, runs: int, cipher=contextlib.nullcontext):
    """A function that measures the seconds of one core for each evaluation."""

    def search():
        call = {"key": 0, "algorithm": algorithm, "max_evals": EVALS, "history": 0}
        with cipher():
            return je.minimize(problem.fun, problem.space, runs=runs, **call)

    search()
    return lambda: CORES * seconds(search) / (runs * EVALS)


def objective_timer(problem, algorithm):
    optimizer = je.Optimizer(algorithm, problem.space, key=0)
    optimizer.tell(jax.vmap(problem.fun)(optimizer.ask()))
    space = algorithm.search_space(problem.space)
    rows = len(optimizer.ask())
    batches = space.genes.sample(0, 8 * rows).reshape(8, rows, -1)
    steps, fun = 2_000_000 // rows, jax.vmap(lambda genome: problem.fun(space.decode(genome)))

    def loop(batches):
        return lax.fori_loop(0, steps, lambda i, sums: sums + fun(batches[i % 8]), fun(batches[0]))

    program = jax.jit(kernel(loop))
    program(batches)
    return lambda: seconds(lambda: program(batches)) / (steps * rows)


def row(name: str) -> str:
    algorithm = je.IMDM(precision=5) if name == "IMDM" else ALGORITHMS[name]()
    problem = je.problems.zdt1() if algorithm.several_objectives else je.problems.rosenbrock(30)
    runs = CORES * max(4, round(SECONDS / EVALS / search_timer(problem, algorithm, 4 * CORES)()))
    timers = [
        search_timer(problem, algorithm, runs),
        objective_timer(problem, algorithm),
        *(
            search_timer(problem, each, runs, cheap_cipher)
            for each in (algorithm, repeating(algorithm, 1), repeating(algorithm, 3))
        ),
    ]
    # Turn about, so that a change in the machine's load cancels within each round.
    times = np.array([[timer() for timer in timers] for _ in range(ROUNDS)])
    _, objective, cheap, single, triple = np.median(times / times[:, :1], axis=0)
    stream, variation = 1 - cheap, (triple - single) / 2
    shares = objective, stream, variation, 1 - objective - stream - variation
    cells = [f"{CORES / np.median(times[:, 0]) / 1e6:.3g}", *(f"{share:.0%}" for share in shares)]
    return f"| `{name}` | {' | '.join(cells)} | {1 / objective:.0f}x |"


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)  # which cannot know of a patch
    print(
        "| | M evals/s | objective | stream | variation | selection | time over the objective's |"
    )
    print("| --- " * 7 + "|")
    for each in sys.argv[1:] or [name for name in ALGORITHMS if name != "Polished"]:
        print(row(each), flush=True)
