"""Score on the 30 bbob-noisy functions: python -m benchmarks.bbob_noisy default pycma ...

The score is the share of 51 error targets, from 1e2 down to 1e-8, that the noise-free value meets
at the point which the optimiser recommends in the end. A lucky point on the way counts for
nothing. The functions are pycma's port of the suite. The default was tuned on other instances.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cma
import jax
import numpy as np
from cma import bbobbenchmarks

import jaxevo as je
from benchmarks.bbob import TARGETS
from benchmarks.harness import CORES
from jaxevo.studies.names import algorithm_named

GROUPS = {"moderate": range(101, 107), "severe": range(107, 122), "multimodal": range(122, 131)}
# pycma's noise handler: the most evaluations that it may average for a point, and its restarts.
PYCMA = {"pycma": (1, 0), "pycma-averaging": (30, 0), "pycma-ipop": (1, 9)}


def by_pycma(name: str, problem, n: int, budget: int, seed: int) -> np.ndarray:
    (most, restarts), rng = PYCMA[name], np.random.default_rng(seed)
    options = {"seed": seed, "verbose": -9, "verb_log": 0, "maxfevals": budget}
    with warnings.catch_warnings(action="ignore"):
        _, search = cma.fmin2(
            problem,
            lambda: rng.uniform(-4, 4, n),
            2.0,
            options,
            noise_handler=cma.NoiseHandler(n, maxevals=[1, 1, most]),
            restarts=restarts,
        )
    return search.result.xfavorite


def by_jaxevo(name: str, problems: list, n: int, budget: int, seed: int) -> np.ndarray:
    def values(x, _, which):  # the suite draws its noise from NumPy's global generator
        return np.concatenate([problems[i](x[which == i]) for i in np.unique(which)])

    np.random.seed(seed)
    result = je.minimize(
        je.noisy(je.host(values, batched=True)),
        je.Box(-5, 5, shape=n),
        key=seed,
        algorithm=None if name == "default" else algorithm_named(name, {}),
        runs=len(problems),
        run_args=(np.arange(len(problems)),),
        max_evals=budget,
        history=0,
    )
    return np.asarray(result.x)


def share(name: str, settings: argparse.Namespace, function: int) -> float:
    jax.config.update("jax_enable_x64", True)
    n, budget, (first, last) = settings.n, settings.budget, settings.instances
    problems = [bbobbenchmarks.instantiate(function, i)[0] for i in range(first, last + 1)]
    if name in PYCMA:
        x = [by_pycma(name, p, n, budget, 100 * function + i) for i, p in enumerate(problems)]
    else:
        x = by_jaxevo(name, problems, n, budget, function)
    errors = [p._evalfull(own)[1] - p.fopt for p, own in zip(problems, x, strict=True)]
    return np.mean(np.array(errors)[:, None] <= TARGETS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", help=f"default, any algorithm, or {', '.join(PYCMA)}")
    parser.add_argument("-n", type=int, default=10, help="variables")
    parser.add_argument("--budget", type=int, default=20_000)
    parser.add_argument("--instances", type=int, nargs=2, default=[11, 13], help="first and last")
    settings, functions = parser.parse_args(), np.arange(101, 131)
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for name in settings.names:
            found = np.array(list(pool.map(partial(share, name, settings), functions.tolist())))
            parts = (f"{k} {found[np.isin(functions, v)].mean():.2f}" for k, v in GROUPS.items())
            detail = " ".join(f"{100 * each:.0f}" for each in found)
            print(
                f"{name}: {found.mean():.3f}; {', '.join(parts)}; by function, %: {detail}",
                flush=True,
            )
