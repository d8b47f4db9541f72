"""CPU time to reach a target, beside genoxide's best method: python -m benchmarks.time_to_target

Both sides have float64 and the same function in 10 variables, native on the peer's side. A figure
is the CPU time of all runs over the number that reached the target, as if one restarted until then.
"""

import argparse
import time
from collections.abc import Callable

import genoxide as gx
import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je

N, BUDGET, TARGET = 10, 200_000, 1e-6
METHODS = {
    "IPOP-CMA-ES": lambda genome, **own: gx.Cmaes(genome, restarts="ipop", **own),
    "BIPOP-CMA-ES": lambda genome, **own: gx.Cmaes(genome, restarts="bipop", **own),
    "SHADE": gx.De,
    "L-SHADE": lambda genome, **own: gx.De(genome, l_shade=BUDGET, **own),
    "L-BFGS-B": gx.Lbfgsb,
}


def rastrigin(z):
    return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z)))


def ackley(z):
    waves = jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * z)))
    return 20 + jnp.e - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(z**2))) - waves


def ellipsoid(z):
    return jnp.sum(np.logspace(0, 6, N) * z**2)


CASES = {  # ours, theirs, and whether it is rotated
    "Rastrigin, shifted": (rastrigin, gx.problems.Rastrigin, False),
    "Rastrigin, rotated": (rastrigin, gx.problems.Rastrigin, True),
    "Ackley, rotated": (ackley, gx.problems.Ackley, True),
    "an ellipsoid of condition 1e6, rotated": (
        ellipsoid,
        gx.problems.HighConditionedElliptic,
        True,
    ),
}


def timed(search: Callable[[], np.ndarray]) -> tuple[float, int]:
    """The CPU seconds of all threads, and how many runs reached the target."""
    began = time.process_time()
    reached = int(np.sum(np.asarray(search()) <= TARGET))
    return time.process_time() - began, reached


def for_each_success(seconds: float, reached: int) -> float:
    return seconds / reached if reached else np.inf


def row(name: str, runs: int) -> str:
    shape, kind, is_rotated = CASES[name]
    shifted = gx.problems.Shifted(kind(N), 1)
    problem = gx.problems.Rotated(shifted, 1) if is_rotated else shifted
    shift, turn = np.array(shifted.shift), np.array(problem.matrix) if is_rotated else None

    def fun(x):
        return shape(x - shift if turn is None else turn @ (x - shift))

    low, high = np.array(problem.genome.bounds, float).reshape(-1, 2)[0]
    point = np.linspace(low, high / 2, N)
    np.testing.assert_allclose(fun(point), problem(point), rtol=1e-9)

    def ours() -> np.ndarray:
        call = {"key": 0, "max_evals": BUDGET, "target": TARGET, "runs": runs, "history": 0}
        return je.minimize(fun, je.Box(low, high, shape=N), **call).fun

    def theirs(method: Callable) -> np.ndarray:
        searches = (method(problem.genome, objective="minimize", seed=i) for i in range(runs))
        limits = {"evaluations": BUDGET, "target": TARGET}
        return np.array([each.run(problem, **limits).best_fitness for each in searches])

    first, later = timed(ours), timed(ours)
    peers = {name: timed(lambda own=own: theirs(own)) for name, own in METHODS.items()}
    best = min(peers, key=lambda name: for_each_success(*peers[name]))
    own, other = for_each_success(*later), for_each_success(*peers[best])
    cells = f"{1e3 * own:.3g}", later[1], f"{first[0] - later[0]:.0f}", best, f"{1e3 * other:.3g}"
    return f"| {name} | {' | '.join(map(str, cells))} | {peers[best][1]} | {other / own:.2g}x |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=32)
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    print(
        f"| | the default, ms | of {runs} runs | compile, s | genoxide's best | ms | runs | lead |"
    )
    print("| --- " * 8 + "|")
    for name in CASES:
        print(row(name, runs), flush=True)
