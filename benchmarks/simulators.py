"""Small budgets on smooth simulators: python -m benchmarks.simulators [digits] [workers]

`digits` spoils the values as real simulators do, and compares the default with SciPy's COBYQA.
`workers` compares it with SLSQP, which gets a value and its differences in one round. The figures
are medians of the true error at the point with the least value. Nothing was tuned on these.
"""

import argparse
import zlib

import jax
import numpy as np
from scipy import optimize

import jaxevo as je

N, BOUND, OFFSET, WORKERS = 6, 5.0, 10.0, 8


def problems(seed: int) -> dict:
    """Each has the minimum 0, at a random place."""
    rng, times = np.random.default_rng(seed), np.linspace(0.1, 4, 20)
    optimum, turn = rng.uniform(-2, 2, N), np.linalg.qr(rng.normal(size=(N, N)))[0]
    features = rng.normal(size=(60, N))

    def decays(z):
        return np.exp(z[:3] / 4) @ np.exp(-np.outer([0.2, 1, 5] * np.exp(z[3:] / 4), times))

    def springs(z):
        stretch = np.diff(z, prepend=0, append=0)
        return np.sum(stretch**2 + stretch**3 / 3 + stretch**4 / 4)

    shapes = {
        "bowl": lambda z: np.arange(1, N + 1) @ z**2,
        "valley": lambda z: np.logspace(-1, 2, N) @ (turn @ z) ** 2,
        "springs": springs,
        "logistic": lambda z: np.sum(np.logaddexp(0, s := features @ z) - s / 2 - np.log(2)) / 6,
        "decays": lambda z: 10 * np.sum((decays(z) - decays(0 * z)) ** 2),
        "banana": lambda z: np.sum(z[::2] ** 2 + 10 * (z[1::2] - z[::2] ** 2 / 2) ** 2),
    }
    return {name: lambda x, f=f: f(x - optimum) for name, f in shapes.items()}


SPOILERS = {
    "exact": lambda f, x: OFFSET + f(x),
    "6 digits": lambda f, x: float(f"{OFFSET + f(x):.6g}"),
    "8 digits": lambda f, x: float(f"{OFFSET + f(x):.8g}"),
    "jitter 1e-4": lambda f, x: OFFSET + f(x) + 1e-4 * (zlib.crc32(x.tobytes()) / 2**31 - 1),
    "inputs to 1e-3": lambda f, x: OFFSET + f(np.round(x, 3)),
}


def by_default(functions: list, spoil, budget: int, workers: int | None = None):
    """The errors, and the most rounds that a run took."""
    rounds = np.zeros(len(functions))

    def values(x, which):
        rounds[:] += np.ceil(np.bincount(which, minlength=len(rounds)) / (workers or 1))
        return np.array([spoil(functions[i], own) for i, own in zip(which, x, strict=True)])

    call = {"runs": len(functions), "run_args": (np.arange(len(functions)),), "max_evals": budget}
    space = je.Box(-BOUND, BOUND, shape=N)
    result = je.minimize(je.host(values, batched=True, workers=workers), space, key=0, **call)
    return [f(x) for f, x in zip(functions, np.asarray(result.x), strict=True)], rounds.max()


def by_scipy(method: str, f, spoil, seed: int, budgets: list[int]) -> list[float]:
    """The error at each of the `budgets`."""
    seen, start = [], np.random.default_rng(seed).uniform(-BOUND, BOUND, N)

    def value(x):
        seen.append((spoil(f, x), f(x)))
        return seen[-1][0]

    def with_differences(x):
        own = value(x)
        return own, np.array([(value(x + 1.5e-8 * axis) - own) / 1.5e-8 for axis in np.eye(N)])

    call = {"x0": start, "method": method, "bounds": [(-BOUND, BOUND)] * N}
    if method == "SLSQP":
        optimize.minimize(with_differences, jac=True, options={"ftol": 1e-14}, **call)
    else:
        optimize.minimize(value, options={"maxfev": max(budgets)}, **call)
    return [min(seen[:budget], key=lambda pair: pair[0])[1] for budget in budgets]


def show(label: str, errors) -> None:
    medians = np.median(np.reshape(errors, (-1, len(problems(0)))), axis=0)
    print(f"{label:40}", *(f"{max(each, 0):9.0e}" for each in medians), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["digits", "workers"])
    parser.add_argument("--seeds", type=int, default=7)
    settings = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    functions = [f for seed in range(settings.seeds) for f in problems(seed).values()]
    print(" " * 40, *(f"{name:>9}" for name in problems(0)))
    for name, spoil in SPOILERS.items() if "digits" in settings.tables else ():
        theirs = [by_scipy("COBYQA", f, spoil, i, [50, 200]) for i, f in enumerate(functions)]
        for budget, errors in zip((50, 200), np.transpose(theirs), strict=True):
            show(f"{name}, {budget}: the default", by_default(functions, spoil, budget)[0])
            show(f"{name}, {budget}: COBYQA", errors)
    if "workers" in settings.tables:
        errors, rounds = by_default(functions, SPOILERS["exact"], 200, WORKERS)
        show(f"{WORKERS} workers: the default, {rounds:.0f} rounds", errors)
        theirs = [
            by_scipy("SLSQP", f, SPOILERS["exact"], i, [200]) for i, f in enumerate(functions)
        ]
        show(f"{WORKERS} workers: SLSQP, {200 // (N + 1) + 1} rounds", theirs)
