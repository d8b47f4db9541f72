"""Fit two narrow peaks to each of 10,000 simulated spectra, in one call.

A peak that starts in the wrong place feels no pull toward the right one, so every fit has local
minima. Each run gets its own spectrum through `run_args`.
"""

import jax.numpy as jnp
import numpy as np

import jaxevo as je

CHANNELS = np.linspace(0, 1, 48, dtype=np.float32)
LOWER, UPPER = [0.0, 0.0, 0.0, 0.0], [3.0, 1.0, 3.0, 1.0]  # height and place of each peak
WIDTH, NOISE = 0.03, 0.05


def spectrum(p, xp=jnp, channels=CHANNELS):
    first, second = (xp.exp(-0.5 * ((channels - p[i]) / WIDTH) ** 2) for i in (1, 3))
    return p[0] * first + p[2] * second


def residuals(p, measured):
    return spectrum(p) - measured


def simulate(count, seed=0):
    """The spectra, and the residual of each one's true peaks, which a good fit goes below."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([0.5, 0.1, 0.5, 0.1], [2.5, 0.9, 2.5, 0.9], (count, 4))
    noise = rng.normal(0, NOISE, (count, len(CHANNELS)))
    return np.float32(spectrum(truth.T[..., None], np) + noise), np.sum(noise**2, axis=1)


def fit(spectra, key=0):
    return je.least_squares(
        residuals,
        je.Box(LOWER, UPPER),
        key=key,
        runs=len(spectra),
        run_args=(spectra,),
        max_evals=400,
        history=0,
    )


if __name__ == "__main__":
    spectra, true_residuals = simulate(10_000)
    result = fit(spectra)
    print(f"{np.mean(result.fun <= true_residuals):.1%} of the fits beat the true peaks' residual")
    print(f"the median error of a peak's place is {np.nanmedian(result.x_error[:, 1::2]):.1e}")
