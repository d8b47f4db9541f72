"""Choices beside real variables: python -m benchmarks.mixed default GA tpe nevergrad

In each problem the best real values depend on the choices. The table gives the median error, and
the share of runs that end within 0.01 of the optimum. The default was tuned on keys below 100.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je
from benchmarks.harness import CORES
from jaxevo.studies.names import algorithm_named


class Kind(NamedTuple):
    choices: int
    options: int
    reals: int
    pull: float  # how far the options move the best point
    condition: float = 1.0


KINDS = {
    "one choice of 8, 4 reals": Kind(1, 8, 4, 3.0),
    "3 choices of 5, 5 reals": Kind(3, 5, 5, 1.2),
    "3 of 5, 5 ill-conditioned": Kind(3, 5, 5, 1.2, 100.0),
    "10 choices of 4, 10 reals": Kind(10, 4, 10, 0.3),
}


def instance(kind: Kind, key: int) -> tuple[np.ndarray, ...]:
    """Each option's price, which is 0 for one of a choice's; its shift of the optimum; the axes."""
    rng = np.random.default_rng(key)
    prices = np.array([rng.permutation(kind.options) / 2 for _ in range(kind.choices)])
    shifts = kind.pull * rng.uniform(-1, 1, (kind.choices, kind.options, kind.reals))
    turn = np.linalg.qr(rng.normal(size=(kind.reals, kind.reals)))[0]
    return prices, shifts, turn * np.geomspace(1, kind.condition**0.5, kind.reals)


def error(point, prices, shifts, axes):
    x, picked = point["x"], list(enumerate(point["choices"]))
    z = (x - sum(shifts[i, option] for i, option in picked))[:, None] * axes
    return sum(prices[i, option] for i, option in picked) + (z.sum(axis=0) ** 2).sum()


def by_tpe(kind: Kind, budget: int, key: int) -> float:
    import optuna

    def objective(trial):
        options = list(range(kind.options))
        choices = [trial.suggest_categorical(f"c{i}", options) for i in range(kind.choices)]
        x = np.array([trial.suggest_float(f"x{i}", -5, 5) for i in range(kind.reals)])
        return error({"x": x, "choices": choices}, *data)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    data, study = (
        instance(kind, key),
        optuna.create_study(sampler=optuna.samplers.TPESampler(seed=key)),
    )
    study.optimize(objective, n_trials=budget)
    return study.best_value


def by_nevergrad(kind: Kind, budget: int, key: int) -> float:
    import nevergrad as ng

    choices = ng.p.Choice(range(kind.options), repetitions=kind.choices)
    space = ng.p.Dict(x=ng.p.Array(shape=(kind.reals,), lower=-5, upper=5), choices=choices)
    space.random_state.seed(key)
    data, values = instance(kind, key), []
    with warnings.catch_warnings(action="ignore"):
        search = ng.optimizers.NGOpt(space, budget=budget)
        search.minimize(lambda point: values.append(error(point, *data)) or values[-1])
    return min(values)


def by_jaxevo(name: str, kind: Kind, budget: int, keys: range) -> np.ndarray:
    space = {
        "x": je.Box(-5, 5, shape=kind.reals),
        "choices": [je.Choice(kind.options)] * kind.choices,
    }
    data = jax.tree.map(lambda *each: jnp.stack(each), *(instance(kind, key) for key in keys))
    algorithm = None if name == "default" else algorithm_named(name, {})
    call = {"key": keys[0], "runs": len(keys), "run_args": data, "algorithm": algorithm}
    return np.asarray(je.minimize(error, je.Mixed(space), max_evals=budget, **call).fun)


PEERS = {"tpe": by_tpe, "nevergrad": by_nevergrad}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", help=f"default, any algorithm, or {', '.join(PEERS)}")
    parser.add_argument("--budgets", type=int, nargs="+", default=[100, 300, 1000, 3000])
    parser.add_argument("--keys", type=int, nargs=2, default=[100, 110], help="a range")
    settings = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    keys = range(*settings.keys)
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for title, kind in KINDS.items():
            for name in settings.names:
                cells = []
                for budget in settings.budgets:
                    if name in PEERS:
                        errors = np.array(list(pool.map(partial(PEERS[name], kind, budget), keys)))
                    else:
                        errors = by_jaxevo(name, kind, budget, keys)
                    cells.append(f"{np.median(errors):.2g}, {np.mean(errors < 0.01):.0%}")
                print(f"| {title} | {name} | {' | '.join(cells)} |", flush=True)
