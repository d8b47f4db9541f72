"""Knapsacks, k of n and rugged landscapes on Bits: python -m benchmarks.subsets

Each run has an instance of its own. A cell is the mean percentage below the reference: a
knapsack's optimum by dynamic programming, a climber that exchanges a one with a zero, or else GA.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je

N, CHOSEN = 100, 10
GA = je.GA(population=50)


def knapsack(rng: np.random.Generator, kind: str, share: float, n: int = N) -> tuple:
    weights = rng.integers(1, 101, n)
    values = {
        "uncorrelated": rng.integers(1, 101, n),
        "weakly correlated": np.maximum(weights + rng.integers(-10, 11, n), 1),
        "strongly correlated": weights + 10,
    }
    return values[kind], weights, int(share * weights.sum())


def knapsack_optimum(values: np.ndarray, weights: np.ndarray, capacity: int) -> float:
    best = np.zeros(capacity + 1)
    for value, weight in zip(values, weights, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
    return best[-1]


def packed(x: jax.Array, values: jax.Array, weights: jax.Array, capacity: jax.Array):
    return je.Constrained(jnp.sum(x * values), jnp.sum(x * weights) - capacity)


def packed_or_zero(x: jax.Array, values: jax.Array, weights: jax.Array, capacity: jax.Array):
    return jnp.where(jnp.sum(x * weights) <= capacity, jnp.sum(x * values), 0)


def distances(rng: np.random.Generator, n: int = N) -> np.ndarray:
    points = rng.random((n, 2))
    return np.linalg.norm(points[:, None] - points[None], axis=2)


def spread(x: jax.Array, table: jax.Array, count: int = CHOSEN):
    return je.Constrained(x @ table @ x / 2, equalities=jnp.sum(x) - count)


def climbed(rng: np.random.Generator, table: np.ndarray, evals: int, count: int = CHOSEN) -> float:
    chosen, others = np.split(rng.permutation(len(table)), [count])
    pulls = table[chosen].sum(axis=0)
    for i, j in rng.integers(0, [count, len(others)], (evals - 1, 2)).tolist():
        out, new = chosen[i], others[j]
        if pulls[new] - table[new, out] >= pulls[out]:
            chosen[i], others[j], pulls = new, out, pulls + table[new] - table[out]
    return pulls[chosen].sum() / 2


def landscape(x: jax.Array, places: jax.Array, tables: jax.Array) -> jax.Array:
    """A sum of terms, each of which looks five bits up in a table of its own."""
    return jnp.sum(tables[jnp.arange(len(tables)), jnp.sum(x[places] << jnp.arange(5), axis=1)])


def terms(rng: np.random.Generator, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """300 of them. Each bit is read straight or inverted, so the number of ones tells nothing."""
    places = np.array([rng.permutation(N)[:5] for _ in range(300)])
    bits = np.arange(32)[:, None] >> np.arange(5) & 1
    ones = bits.sum(axis=1)
    tables = {
        "NK, K = 4": rng.random((300, 32)) * (np.arange(300) < N)[:, None],
        "max-cut": np.tile(bits[:, 0] ^ bits[:, 1], (300, 1)),
        "MAX-2-SAT": np.array([np.any(bits[:, :2] == rng.integers(0, 2, 2), 1) for _ in places]),
        "traps of 5": np.where(ones == 5, 5, 4 - ones) * (np.arange(300) < N // 5)[:, None],
    }[kind]
    if kind == "traps of 5":
        places[: N // 5] = np.arange(N).reshape(-1, 5)
    inverted = rng.integers(0, 2, N)[places] @ 2 ** np.arange(5)
    return places, np.take_along_axis(tables, np.arange(32) ^ inverted[:, None], 1).astype(float)


def found(fun, instances: list[tuple], algorithm: je.GA | None, evals: int) -> np.ndarray:
    """The best feasible value of each instance, or 0."""
    data = tuple(np.array(column) for column in zip(*instances, strict=True))
    call = {"key": 0, "max_evals": evals, "runs": len(instances), "run_args": data}
    result = je.maximize(fun, je.Bits(N), algorithm=algorithm, **call)
    return np.where(result.status == je.Status.INFEASIBLE, 0, result.fun)


def main(runs: int, evals: int) -> None:
    rng, search = np.random.default_rng(0), functools.partial(found, evals=evals)

    def report(title: str, fun, instances: list[tuple], reference: list[float] | None) -> None:
        values = np.array([search(fun, instances, each) for each in (None, GA)])
        gaps = 100 * np.mean(1 - values / (reference or values[1]), axis=1)
        print(f"| {title} | {gaps[0]:.2f} | {gaps[1]:.2f} |", flush=True)

    for kind in "uncorrelated", "weakly correlated", "strongly correlated":
        for share in 0.1, 0.5:
            instances = [knapsack(rng, kind, share) for _ in range(runs)]
            optima = [knapsack_optimum(*each) for each in instances]
            report(f"{kind}, {share:.0%} fits", packed, instances, optima)
            report(f"{kind}, {share:.0%} fits, else 0", packed_or_zero, instances, optima)
    tables = [(distances(rng),) for _ in range(runs)]
    report("the most spread", spread, tables, [climbed(rng, *each, evals) for each in tables])
    for kind in "NK, K = 4", "max-cut", "MAX-2-SAT", "traps of 5":
        report(kind, landscape, [terms(rng, kind) for _ in range(runs)], None)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("--evals", type=int, default=20_000)
    main(**vars(parser.parse_args()))
