"""Many fits of two peaks: python -m benchmarks.spectra

Each of 512 noisy spectra has 100 points and 8 parameters: two Gaussian peaks on a line. A fit
is solved if its sum of squares is within 0.1% of that of the best fit near the true parameters, or
below. Every side has the same bounds and float64. Each is run at a few budgets, and its CPU time
for 90% solved is interpolated between those. Compiling is not timed.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je

COUNT, NOISE, SHARE, BATCH = 512, 0.05, 0.9, 16
CHANNELS = np.linspace(0, 1, 100)
# The height, place and width of each peak; then the line's level and slope.
LOWER = np.array([0, 0, 0.005] * 2 + [-1, -1])
UPPER = np.array([3, 1, 0.2] * 2 + [1, 1])


def spectrum(p, xp=jnp):
    peaks = (p[i] * xp.exp(-0.5 * ((CHANNELS - p[i + 1]) / p[i + 2]) ** 2) for i in (0, 3))
    return sum(peaks) + p[6] + p[7] * CHANNELS


def residuals(p, measured, xp=jnp):
    return spectrum(p, xp) - measured


def simulated(seed):
    rng = np.random.default_rng(seed)
    low, high = [0.5, 0.1, 0.015] * 2 + [-0.5] * 2, [2.5, 0.9, 0.08] * 2 + [0.5] * 2
    truth = rng.uniform(low, high, (COUNT, 8))
    return truth, spectrum(truth.T[..., None], np) + rng.normal(0, NOISE, (COUNT, len(CHANNELS)))


def marquardt(p, measured, steps=30):
    """The textbook loop, with Marquardt's scaling and steps clipped to the bounds."""

    def step(carry, _):
        p, damping = carry
        r, jacobian = residuals(p, measured), jax.jacfwd(residuals)(p, measured)
        normal = jacobian.T @ jacobian
        damped = normal + damping * jnp.diag(jnp.diag(normal) + 1e-12)
        trial = jnp.clip(p - jnp.linalg.solve(damped, jacobian.T @ r), LOWER, UPPER)
        gained = jnp.sum(residuals(trial, measured) ** 2) < r @ r
        return (jnp.where(gained, trial, p), jnp.where(gained, damping / 3, damping * 4)), None

    p = jax.lax.scan(step, (p, 1.0), length=steps)[0][0]
    return jnp.sum(residuals(p, measured) ** 2)


def random_starts(count):
    return np.random.default_rng(1).uniform(LOWER, UPPER, (COUNT, count, 8))


def from_many_starts(solve):
    """Sixteen spectra at a time. Of 1, 4, 16 and 128, only 4 was as fast."""
    best = lambda one: jnp.nanmin(jax.vmap(solve, (0, None))(*one))  # noqa: E731
    program = jax.jit(lambda *data: jax.lax.map(best, data, batch_size=BATCH))
    return lambda spectra, count: program(random_starts(count)[: len(spectra)], spectra)


def by_optimistix(p, measured):
    import optimistix

    # It takes no bounds.
    solver = optimistix.LevenbergMarquardt(1e-4, 1e-4)
    p = optimistix.least_squares(residuals, solver, p, measured, max_steps=30, throw=False).value
    return jnp.sum(residuals(p, measured) ** 2)


def by_scipy(spectra, count):
    from scipy.optimize import least_squares

    def best(starts, measured):
        call = {"bounds": (LOWER, UPPER), "args": (measured, np), "ftol": 1e-5, "max_nfev": 30}
        return min(2 * least_squares(residuals, p, **call).cost for p in starts)

    return np.array(list(map(best, random_starts(count), spectra)))


def by_jaxevo(spectra, evals):
    call = {"run_args": (spectra,), "runs": len(spectra), "max_evals": evals, "history": 0}
    return je.least_squares(residuals, je.Box(LOWER, UPPER), key=0, **call).fun


# Each side's fit, its budgets, and how many of the spectra it gets.
SIDES = {
    "jaxevo": (by_jaxevo, (100, 200, 300, 400, 600), COUNT),
    "a compiled Levenberg-Marquardt loop": (from_many_starts(marquardt), (8, 12, 16, 24), COUNT),
    "optimistix": (from_many_starts(by_optimistix), (16, 96), COUNT // 4),
    "a SciPy loop": (by_scipy, (4, 16), COUNT // 16),
}


def measured(fit, spectra, budget, goals):
    """The share solved, and the CPU milliseconds for each spectrum in the quickest call."""
    times = []
    for _ in range(1 if fit is by_scipy else 4):
        began = time.process_time()
        found = np.asarray(fit(spectra, budget))
        times.append(time.process_time() - began)
    return np.mean(found <= 1.001 * goals), 1e3 * min(times) / len(spectra)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    truth, spectra = simulated(seed=2026)
    goals = np.asarray(jax.jit(jax.vmap(marquardt))(truth, spectra))
    for name, (fit, budgets, count) in SIDES.items():
        shares, times = np.transpose(
            [measured(fit, spectra[:count], b, goals[:count]) for b in budgets]
        )
        rows = ", ".join(f"{s:.1%} in {t:.2f} ms" for s, t in zip(shares, times, strict=True))
        at_share = np.interp(SHARE, np.maximum.accumulate(shares), times, np.nan, np.nan)
        print(f"| {name} | {at_share:.2f} ms | {rows} |", flush=True)
