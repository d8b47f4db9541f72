"""Score algorithms on COCO's 24 bbob functions: python -m benchmarks.bbob default slsqp ...

The score is the share of 51 error targets, from 1e2 down to 1e-8, reached within the budget,
averaged over functions and instances. The default was tuned on instances 1 to 16.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cocoex
import jax
import numpy as np

import jaxevo as je
from benchmarks.black_box_peers import PEERS, best_so_far
from benchmarks.harness import CORES
from jaxevo.studies.names import algorithm_named

TARGETS = np.logspace(2, -8, 51)


def batched(problems: list) -> object:
    """One host objective for runs on different `problems`, each with its index as an argument."""

    def values(x, which):
        rows = zip(which.tolist(), np.asarray(x, float), strict=True)
        return np.array([problems[each](row) for each, row in rows])

    return je.host(values, batched=True)


def least_values(name: str, problems: list, n: int, budgets: list[int], dtype: str, key: int):
    """By budget and by problem. A peer runs once, since its steps do not depend on the budget."""
    if name in PEERS:
        curves = [best_so_far(name, p, n, max(budgets), key + i) for i, p in enumerate(problems)]
        return np.array(curves)[:, np.subtract(budgets, 1)].T
    found = []
    for budget in budgets:
        # The search sees the raw values; the optimum is used only for the score.
        result = je.minimize(
            batched(problems),
            je.Box(-5, 5, shape=n, dtype=dtype),
            key=key,
            algorithm=None if name == "default" else algorithm_named(name, {}),
            runs=len(problems),
            run_args=(np.arange(len(problems)),),
            max_evals=budget,
            history=0,
        )
        found.append([p(x) for p, x in zip(problems, np.asarray(result.x, float), strict=True)])
    return np.array(found)


def shares(name: str, settings: argparse.Namespace, functions: list[int]) -> np.ndarray:
    """The share of targets reached, by function and by budget."""
    jax.config.update("jax_enable_x64", True)
    n, (first, last) = settings.n, settings.instances
    problems = [
        cocoex.BareProblem("bbob", function, n, instance)
        for function in functions
        for instance in range(first, last + 1)
    ]
    least = least_values(name, problems, n, settings.budgets, settings.dtype, 100 * functions[0])
    errors = least - [problem.best_value() for problem in problems]
    reached = np.where(np.isnan(errors), np.nan, np.mean(errors[..., None] <= TARGETS, axis=-1))
    return reached.reshape(len(errors), len(functions), -1).mean(axis=-1).T


def plot(scores: dict[str, np.ndarray], settings: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    axes = Figure((7, 4.2), layout="constrained").subplots()
    for name, score in scores.items():
        label, width = PEERS[name].label if name in PEERS else f"jaxevo, {name}", 1.3
        axes.plot(settings.budgets, score, "o-", label=label, lw=3 if name == "default" else width)
    axes.set(xscale="log", xlabel="evaluations", ylabel="share of targets reached", ylim=(0, None))
    axes.set_xticks(settings.budgets, [f"{budget:,}" for budget in settings.budgets])
    axes.set_title(f"bbob, {settings.n} variables, no gradient")
    axes.legend(fontsize="small")
    axes.figure.savefig(settings.plot, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", help=f"default, any algorithm, or {', '.join(PEERS)}")
    parser.add_argument("-n", type=int, default=10, help="variables")
    parser.add_argument("--budgets", type=int, nargs="+", help="30, 100, 300 and 2,000 times n")
    parser.add_argument("--instances", type=int, nargs=2, default=[21, 24], help="first and last")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--plot", help="a picture to write")
    settings, scores = parser.parse_args(), {}
    settings.budgets = settings.budgets or [each * settings.n for each in (30, 100, 300, 2000)]
    parts = [list(range(first, 25, CORES)) for first in range(1, min(CORES, 24) + 1)]
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for name in settings.names:
            found = np.concatenate(list(pool.map(partial(shares, name, settings), parts)))
            found = found[np.argsort(np.concatenate(parts))]
            for budget, each in zip(settings.budgets, found.T, strict=True):
                detail = " ".join(f"{100 * share:3.0f}" for share in each)
                print(f"{name}, {budget}: {each.mean():.3f}  by function, %: {detail}", flush=True)
            scores[name] = found.mean(axis=0)
    if settings.plot:
        plot(scores, settings)
