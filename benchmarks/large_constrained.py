"""The default against SciPy's SLSQP on large smooth problems with constraints.

    python -m benchmarks.large_constrained [variables] [problem ...]

Both start at the same point, which is infeasible, and have exact gradients in float64. The table
has SLSQP's value and iterations, and the evaluations, of at most 3,000, after which the default
held a feasible point within 1e-4 of that value (relative, if the value is above 1).
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxevo as je

BUDGET, TOLERANCE = 3000, 1e-4


class Problem(NamedTuple):
    fun: Callable
    lower: float
    upper: float
    x0: np.ndarray
    constraints: Callable | None = None
    equalities: Callable | None = None


def simplex(n, rng):
    """Most bounds are active."""
    weights, centre = 10 ** rng.uniform(0, 2, n), rng.normal(size=n) / 10
    fun = lambda x: weights @ (x - centre) ** 2  # noqa: E731
    return Problem(fun, 0, 1, rng.random(n), equalities=lambda x: x.sum() - 1)


def portfolio(n, rng):
    factors, own, gains = rng.normal(size=(20, n)) + 0.5, rng.uniform(1, 9, n), rng.normal(size=n)
    risk = lambda x: jnp.sum((factors @ x) ** 2) + own @ x**2  # noqa: E731
    return Problem(risk, 0, 1, rng.random(n), lambda x: 1 - gains @ x, lambda x: x.sum() - 1)


def _rotated(n, rng, condition):
    root = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, condition, n)[:, None] ** 0.5
    centre = rng.normal(size=n)
    return lambda x: jnp.sum((root @ (x - centre)) ** 2) / n


def ball(n, rng):
    return Problem(_rotated(n, rng, 1e3), -5, 5, rng.uniform(-5, 5, n), lambda x: x @ x - n / 4)


def ill_conditioned(n, rng):
    fun, rows = _rotated(n, rng, 1e6), rng.normal(size=(10, n))
    limits = lambda x: rows[:5] @ x + 9, lambda x: rows[5:] @ x - 1
    return Problem(fun, -5, 5, rng.uniform(-5, 5, n), *limits)


def entropy(n, rng):
    rows = np.vstack([np.ones(n), rng.normal(size=(5, n))])
    moments = rows @ rng.dirichlet(np.full(n, 0.05))
    fun = lambda x: x @ jnp.log(x)  # noqa: E731
    return Problem(fun, 1e-9, 1, rng.random(n), equalities=lambda x: rows @ x - moments)


def log_sum_exp(n, rng):
    rows, offsets = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)
    fun = lambda x: jax.nn.logsumexp(rows @ x + offsets)  # noqa: E731
    return Problem(fun, -2, 2, rng.uniform(-2, 2, n), lambda x: x @ x - 1, lambda x: x.sum() - 2)


def rosenbrock(n, rng):
    fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)  # noqa: E731
    discs = lambda x: jnp.sum(x.reshape(-1, 10) ** 2, axis=1) - 6  # noqa: E731
    return Problem(fun, -2, 2, rng.uniform(0, 2, n), discs)


def chain(n, rng):
    """It hangs between (0, 0) and (1, 0), with an equality for each link."""
    links = n // 2 + 1

    def lengths(x):
        across, down = jnp.pad(x.reshape(2, -1), ((0, 0), (1, 1)))
        return (jnp.diff(across.at[-1].set(1)) ** 2 + jnp.diff(down) ** 2) * links**2 - 1.5**2

    t = np.arange(1, links) / links
    x0 = np.concatenate([t, t * (t - 1) * rng.uniform(1, 2)])
    return Problem(lambda x: 10 * x[n // 2 :].mean(), -2, 2, x0, equalities=lengths)


def trajectory(n, rng):
    """Van der Pol's oscillator, brought to rest by a bounded force: two equalities a step."""
    steps, start = n // 3, rng.uniform(0.5, 1, 2)

    def dynamics(x):
        p, v, force = x[: 3 * steps].reshape(3, -1)
        p0, v0 = jnp.append(start[0], p[:-1]), jnp.append(start[1], v[:-1])
        push = (1 - p0**2) * v0 - p0 + force / 3
        return jnp.concatenate([p - p0 - 5 / steps * v0, v - v0 - 5 / steps * push])

    return Problem(lambda x: x @ x * 5 / steps, -3, 3, rng.uniform(-1, 1, n), None, dynamics)


def many_walls(n, rng):
    """Twenty variables, and three times `n` balls to stay in."""
    centres, pull = rng.normal(size=(3 * n, 20)), rng.normal(size=20)
    balls = lambda x: x @ x - 2 * centres @ x - 4  # noqa: E731
    return Problem(lambda x: pull @ x, -5, 5, rng.uniform(-5, 5, 20), balls)


PROBLEMS = {
    make.__name__: make
    for make in (
        *(simplex, portfolio, ball, ill_conditioned, entropy),
        *(log_sum_exp, rosenbrock, chain, trajectory, many_walls),
    )
}


def by_slsqp(problem: Problem) -> optimize.OptimizeResult:
    def limit(kind, function):
        negated = lambda x: -jnp.atleast_1d(function(x))  # noqa: E731
        return {"type": kind, "fun": jax.jit(negated), "jac": jax.jit(jax.jacrev(negated))}

    limits = {"ineq": problem.constraints, "eq": problem.equalities}
    gradient = jax.jit(jax.grad(problem.fun))
    return optimize.minimize(
        jax.jit(problem.fun),
        problem.x0,
        jac=lambda x: np.array(gradient(x)),
        method="SLSQP",
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=[limit(kind, function) for kind, function in limits.items() if function],
        options={"maxiter": BUDGET, "ftol": 1e-9},
    )


def by_default(problem: Problem, value: float, **options) -> je.Result:
    return je.minimize(
        problem.fun,
        je.Box(problem.lower, problem.upper, shape=len(problem.x0)),
        constraints=problem.constraints,
        equalities=problem.equalities,
        x0=problem.x0,
        target=value + TOLERANCE * max(1, abs(value)),
        **{"key": 0, "max_evals": BUDGET, "equality_tolerance": 1e-6} | options,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    size, *names = sys.argv[1:] or ["250"]
    print("| problem | SLSQP | its iterations | the default | its evaluations |")
    print("| --- " * 5 + "|")
    for name in names or PROBLEMS:
        problem = PROBLEMS[name](int(size), np.random.default_rng(1))
        peer = by_slsqp(problem)
        ours = by_default(problem, peer.fun)
        evals = int(ours.evals) if ours.status == je.Status.TARGET_REACHED else "missed"
        print(f"| {name} | {peer.fun:.6g} | {peer.nit} | {ours.fun:.6g} | {evals} |", flush=True)
