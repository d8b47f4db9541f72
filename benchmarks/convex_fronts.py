"""Convex fronts beside pymoo: python -m benchmarks.convex_fronts NSGA3 MOEAD pymoo-NSGA3

Every front spans 0 to 1 in each objective. A cell has the median hypervolume, as a share of the box
up to 1.1, and in brackets the median of the least span of an objective. All get the same directions
and 250 generations. A "scaled" problem has its objectives shifted and multiplied by powers of ten.
"""

import argparse
import warnings

import moocore
import numpy as np

import jaxevo as je
from jaxevo.ops.survival.directions import lattice

DIVISIONS = {3: 12, 4: 7, 5: 5, 6: 4}
GENERATIONS = 250
DISTANCES = 10  # variables that set how far a point is from the front


def products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    one = np.ones((len(a), 1))
    return (np.hstack([one, np.cumprod(a, axis=1)]) * np.hstack([b, one]))[:, ::-1]


def sphere(place: np.ndarray) -> np.ndarray:
    return products(np.sin((1 - place) * np.pi / 2), np.sin(place * np.pi / 2))


def bowl(z: np.ndarray) -> np.ndarray:
    return 1 + np.sum((z - 0.5) ** 2, axis=1, keepdims=True)


def rugged(z: np.ndarray) -> np.ndarray:
    z = z[:, :5] - 0.5
    return 1 + 100 * np.sum(1 + z**2 - np.cos(20 * np.pi * z), axis=1, keepdims=True)


def convex(f: np.ndarray) -> np.ndarray:
    """As in Deb and Jain (2014)."""
    return np.hstack([f[:, :-1] ** 4, f[:, -1:] ** 2])


def like_wfg(place: np.ndarray, z: np.ndarray) -> np.ndarray:
    shape = products(1 - np.cos(place * np.pi / 2), 1 - np.sin(place * np.pi / 2))
    return shape + np.abs(z - 0.35).mean(axis=1, keepdims=True) / np.arange(1, shape.shape[1] + 1)


def to_anchors(place: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The squared distance to a point for each objective."""
    x = np.hstack([place, z])
    anchors = np.random.RandomState(7).uniform(0.15, 0.85, (place.shape[1] + 1, x.shape[1]))
    widest = np.sum((anchors[:, None] - anchors) ** 2, axis=2).max(axis=0)
    return np.sum((x[:, None] - anchors) ** 2, axis=2) / widest


PROBLEMS = {
    "DTLZ2": lambda place, z: convex(sphere(place) * bowl(z)),
    "scaled": lambda place, z: convex(sphere(place) * bowl(z)),
    "DTLZ4": lambda place, z: convex(sphere(place**100) * bowl(z)),
    "MaF3": lambda place, z: convex(sphere(place) * rugged(z)),
    "WFG": like_wfg,
    "inverted": lambda place, z: (1 - sphere(place)) * bowl(z),
    "anchors": to_anchors,
}


def by_pymoo(name: str, fun, directions: np.ndarray, seed: int) -> np.ndarray:
    from pymoo.algorithms.moo.moead import MOEAD
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Own(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = fun(x)

    size, objectives = directions.shape
    own = Own(n_var=objectives - 1 + DISTANCES, n_obj=objectives, xl=0, xu=1)
    algorithm = {"pymoo-NSGA3": NSGA3, "pymoo-MOEAD": MOEAD}[name](directions)
    return minimize(own, algorithm, ("n_eval", size * GENERATIONS), seed=seed).pop.get("F")


def by_jaxevo(name: str, fun, directions: np.ndarray, seed: int) -> np.ndarray:
    size, objectives = directions.shape
    call = {"max_evals": size * GENERATIONS, "algorithm": getattr(je, name)(population=size)}
    space = je.Box(0, 1, shape=objectives - 1 + DISTANCES)
    return je.minimize(je.host(fun, batched=True), space, key=seed, **call).fun


def volume_and_span(values: np.ndarray) -> tuple[float, float]:
    front = values[moocore.is_nondominated(values)]
    volume = moocore.hypervolume(front / 1.1, ref=np.ones(front.shape[1]))
    return volume, np.ptp(np.minimum(front, 1), axis=0).min()


def cell(name: str, problem: str, objectives: int, runs: int) -> str:
    units, shift = (10.0 ** np.arange(objectives), -2) if problem == "scaled" else (1, 0)

    def fun(x: np.ndarray) -> np.ndarray:
        parts = np.split(np.asarray(x, float), [objectives - 1], axis=1)
        return units * (PROBLEMS[problem](*parts) + shift)

    search = by_pymoo if name.startswith("pymoo") else by_jaxevo
    directions = lattice(objectives, DIVISIONS[objectives])
    found = [np.asarray(search(name, fun, directions, 100 + i), float) for i in range(runs)]
    volume, span = np.median([volume_and_span(each / units - shift) for each in found], axis=0)
    return f"{volume:.4f} ({span:.2f})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", help="NSGA3, MOEAD, pymoo-NSGA3 or pymoo-MOEAD")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--objectives", type=int, nargs="+", default=[3, 5], choices=DIVISIONS)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    settings = parser.parse_args()
    warnings.filterwarnings("ignore", "The objective's values differ")  # as they do on a face
    for objectives in settings.objectives:
        for name in settings.names:
            cells = (cell(name, each, objectives, settings.runs) for each in settings.problems)
            print(f"| {objectives} | {name} | {' | '.join(cells)} |", flush=True)
