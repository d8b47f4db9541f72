"""Tours, assignments and schedules: python -m benchmarks.orders FILE.tsp

FILE is a TSPLIB file with coordinates in a plane, such as berlin52. Each cell is the median, over
the runs, of the percentage above the best known value.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

import jaxevo as je

Task = tuple[Callable[[jax.Array], jax.Array], int, float | None]  # objective, n, optimum


def tour(path: Path, optimum: float | None) -> Task:
    rows = [line.split() for line in path.read_text().splitlines()]
    places = np.array([row[1:] for row in rows if len(row) == 3 and row[0].isdigit()], float)
    lengths = jnp.rint(np.linalg.norm(places[:, None] - places[None], axis=2))
    return lambda order: jnp.sum(lengths[order, jnp.roll(order, 1)]), len(places), optimum


def assignment(n: int = 30) -> Task:
    costs = np.random.default_rng(0).integers(1, 100, (n, n))
    table, least = jnp.asarray(costs, float), costs[linear_sum_assignment(costs)].sum()
    return lambda order: jnp.sum(table[jnp.arange(n), order]), n, least


def schedule(n: int = 40) -> Task:
    """Weighted completion times on one machine, which Smith's rule minimises."""
    times, weights = jnp.asarray(np.random.default_rng(0).integers(1, 100, (2, n)), float)

    def waiting(order: jax.Array) -> jax.Array:
        return jnp.sum(weights[order] * jnp.cumsum(times[order]))

    return waiting, n, waiting(jnp.argsort(times / weights))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--optimum", type=float, help="by default the best tour that is found")
    parser.add_argument("--runs", type=int, default=16)
    settings = parser.parse_args()
    tasks = {settings.file.stem: tour(settings.file, settings.optimum), "assignment": assignment()}
    for title, (fun, n, optimum) in (tasks | {"schedule": schedule()}).items():
        call = {"fun": fun, "space": je.Permutation(n), "key": 0, "runs": settings.runs}
        ga = je.GA(mutation_rate=0.2 / n)
        searches = (None, 30_000), (None, 300_000), (ga, 300_000)
        values = np.array([je.minimize(**call, algorithm=a, max_evals=e).fun for a, e in searches])
        excess = 100 * (np.median(values, axis=1) / float(optimum or values.min()) - 1)
        print(f"| {title}, {n} | {' | '.join(f'{each:.1f}' for each in excess)} |", flush=True)
