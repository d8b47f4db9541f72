"""SHADE and CMA-ES against evosax's, and many curve fits against a loop over SciPy."""

from functools import cache, partial

import numpy as np

import jaxevo as je
from benchmarks.cases.ga import evosax_job
from benchmarks.harness import CORES, Case, Job, Side, jaxevo_job, on_every_core
from examples import many_fits

RUNS, FITS, SAMPLE = 256, 2000, 128


_evosax_job = cache(evosax_job)


def evosax_share(seed: int, runs: int, **settings) -> tuple[int, float]:
    """One process's runs. Two CPU devices in one process deadlock on CMA-ES's eigenvectors."""
    return _evosax_job(runs=runs // CORES, **settings)(seed)


def rotated(n: int) -> je.problems.Problem:
    """Rosenbrock's function behind a matrix product."""
    plain = je.problems.rosenbrock(n)
    turn = np.float32(np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0])
    return je.problems.Problem(name="rotated", fun=lambda x: plain.fun(x @ turn), space=plain.space)


def against_evosax(
    algorithm, peer: str, n: int, population: int, evals: int, problem=je.problems.rosenbrock
) -> Case:
    shared = {"problem": partial(problem, n), "runs": RUNS}
    ours = {"algorithm": partial(algorithm, population=population), "max_evals": evals, **shared}
    theirs = {"name": peer, "population": population, "evals": evals, **shared}
    return Case(
        f"{problem.__name__}-{n}, population {population}, {RUNS} runs of {evals:,} evaluations",
        "median best",
        (
            Side(f"`{algorithm.__name__}`", jaxevo_job, ours),
            Side(
                f"evosax `{peer}`",
                on_every_core,
                {"one": partial(evosax_share, **theirs), "count": CORES},
            ),
        ),
    )


def fits_job() -> Job:
    spectra, true_residuals = many_fits.simulate(FITS)
    return lambda seed: (FITS, float(np.mean(many_fits.fit(spectra, seed).fun <= true_residuals)))


def residuals(points: np.ndarray, measured: np.ndarray) -> np.ndarray:
    return np.sum((many_fits.spectrum(points[..., None], np) - measured) ** 2, axis=-1)


def scipy_fits(seed: int, count: int = 16) -> tuple[int, float]:
    """SciPy, vectorised. It stops when the population has converged, and then polishes."""
    from scipy.optimize import differential_evolution

    bounds, solved = list(zip(many_fits.LOWER, many_fits.UPPER, strict=True)), []
    for measured, enough in zip(*many_fits.simulate(count, seed), strict=True):
        fit = differential_evolution(
            residuals, bounds, (measured,), seed=seed, vectorized=True, updating="deferred"
        )
        solved.append(fit.fun <= enough)
    return count, float(np.mean(solved))


CASES = {
    "shade": against_evosax(je.SHADE, "DifferentialEvolution", 30, 100, 2000),
    "cmaes": against_evosax(je.CMAES, "CMA_ES", 30, 14, 700),
    "product": against_evosax(je.CMAES, "CMA_ES", 30, 14, 700, rotated),
    "fits": Case(
        f"{FITS:,} fits of examples/many_fits.py",
        "success rate",
        (
            Side("`least_squares`", fits_job, dtype="float64"),
            Side(
                f"SciPy `differential_evolution`, {SAMPLE} fits",
                on_every_core,
                {"one": scipy_fits, "count": SAMPLE // 16, "average": np.mean},
                "float64",
            ),
        ),
        unit=("fits/s", 1),
    ),
}
