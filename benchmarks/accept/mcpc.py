"""Self-adaptive MCPC: population 1000, 500 generations, 20 runs of Easom and of Schwefel."""

import time
from collections.abc import Iterator

import numpy as np

import jaxevo as je
from benchmarks.accept import Row

FIGURES = [(2, "E1", "2.5-2.8", 2.46), (2, "E2", "2.3-2.6", 2.55)]
FIGURES += [(3, "E1", "4.5-5.6", 4.89), (3, "E2", "5.2-6.3", 4.41)]


def timed(problem, **settings) -> tuple[je.Result, float]:
    """The result, and the least time of three calls."""
    call = {"key": 0, "algorithm": je.MCPC(**settings), "runs": 20, "max_evals": 501_000}
    times = []
    for _ in range(3):
        began = time.perf_counter()
        result = je.minimize(problem.fun, problem.space, **call)
        times.append(time.perf_counter() - began)
    return result, min(times)


def rows() -> Iterator[Row]:
    for problem, figures in (je.problems.easom(), FIGURES[:2]), (je.problems.schwefel(5), FIGURES):
        single, single_time = timed(problem, crossovers_per_couple=1)
        for bits, variant, published, expected in figures:
            result, took = timed(problem, label_bits=bits, variant=variant)
            found = result.history.diagnostics
            k, label = (np.mean(found[name][:, 20:]) for name in ("crossovers_per_couple", "label"))
            quality, plain = (np.mean(each.fun) / problem.optimum for each in (result, single))
            saved = 1 - np.mean(found["selections"][:, -1]) / 500_000
            margin = 0.15 if bits == 2 else 0.3
            yield Row(
                f"{problem.name}, {bits} bits, {variant}",
                f"k {published}",
                f"k {k:.2f}, label {label:.2f}, quality {quality:.4f} (single {plain:.4f}), "
                f"selections saved {saved:.0%}, time saved {1 - took / single_time:.0%}",
                f"k {expected} +- {margin}, quality 0.999",
                abs(k - expected) <= margin and quality >= 0.999,
            )
