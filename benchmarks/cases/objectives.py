"""Objectives with a matrix product, a sort or `interp`, for algorithms that ask for few points."""

import jax.numpy as jnp
import numpy as np

import jaxevo as je
from benchmarks.harness import Case, Side, jaxevo_job

N, RUNS, EVALS = 10, 64, 10_000
_TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
_KNOTS = np.linspace(-5, 5, 41)


def rugged(z):
    return jnp.sum(z**2 + 3 * jnp.abs(z - jnp.round(z)))


OBJECTIVES = {
    "a matrix product": lambda x: rugged(jnp.asarray(_TURN) @ x),
    "a sort": lambda x: rugged(jnp.sort(x) - jnp.linspace(-2, 2, N)),
    "interp": lambda x: rugged(jnp.interp(x, _KNOTS, _KNOTS + np.sin(_KNOTS))),
    "none of those": rugged,
}


def job(objective: str, algorithm: str):
    problem = je.problems.Problem(
        name=objective, fun=OBJECTIVES[objective], space=je.Box(-5, 5, shape=N)
    )
    return jaxevo_job(lambda: problem, getattr(je, algorithm), runs=RUNS, max_evals=EVALS)


CASES = {
    f"objectives-{algorithm.lower()}": Case(
        f"`{algorithm}` in {N} variables, {RUNS} runs of {EVALS:,} evaluations",
        "median best",
        tuple(Side(name, job, {"objective": name, "algorithm": algorithm}) for name in OBJECTIVES),
    )
    for algorithm in ("Relay", "RCMA")
}
