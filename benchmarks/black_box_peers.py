"""SciPy's and pycma's optimisers in [-5, 5]^n, restarted until the budget is spent."""

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize


def slsqp(fun, n: int, rng: np.random.Generator) -> None:
    options = {"ftol": 1e-15, "maxiter": 10**6}
    start = rng.uniform(-4, 4, n)
    optimize.minimize(fun, start, method="SLSQP", bounds=[(-5, 5)] * n, options=options)


def differential_evolution(fun, n: int, rng: np.random.Generator) -> None:
    optimize.differential_evolution(fun, [(-5, 5)] * n, maxiter=10**6, tol=0, rng=rng)


def dual_annealing(fun, n: int, rng: np.random.Generator) -> None:
    optimize.dual_annealing(fun, [(-5, 5)] * n, rng=rng)


def _pycma(rng: np.random.Generator, n: int) -> tuple:
    options = {"seed": int(rng.integers(1, 2**31)), "verbose": -9, "verb_log": 0}
    return lambda: rng.uniform(-4, 4, n), 2.0, options


def bipop(fun, n: int, rng: np.random.Generator) -> None:
    import cma

    cma.fmin2(fun, *_pycma(rng, n), restarts=9, bipop=True)


def surrogate(fun, n: int, rng: np.random.Generator) -> None:
    import cma

    cma.fmin_lq_surr2(fun, *_pycma(rng, n), restarts=9)


class Peer(NamedTuple):
    label: str
    search: Callable[..., None]
    most_evals: int = 10**9  # beyond which it is too slow to score


PEERS = {
    "slsqp": Peer("SciPy, SLSQP from random starts", slsqp),
    "de": Peer("SciPy, differential evolution", differential_evolution),
    "annealing": Peer("SciPy, dual annealing", dual_annealing),
    "bipop": Peer("pycma, BIPOP", bipop),
    "surrogate": Peer("pycma, with its surrogate", surrogate, 1000),
}


class _Enough(BaseException):
    """The budget is spent, or every target is reached."""


def best_so_far(name: str, problem, n: int, budget: int, seed: int) -> np.ndarray:
    """The least value after each evaluation, and NaN beyond the peer's `most_evals`."""
    beyond = np.full(max(budget - PEERS[name].most_evals, 0), np.nan)
    budget -= len(beyond)
    values, rng, goal = [], np.random.default_rng(seed), problem.best_value() + 1e-9

    def counted(x: np.ndarray) -> float:
        values.append(float(problem(np.asarray(x, float))))
        if len(values) == budget or values[-1] <= goal:
            raise _Enough
        return values[-1]

    with contextlib.suppress(_Enough), warnings.catch_warnings(action="ignore"):
        while True:
            PEERS[name].search(counted, n, rng)
    least = np.pad(np.minimum.accumulate(values), (0, budget - len(values)), "edge")
    return np.concatenate([least, beyond])
