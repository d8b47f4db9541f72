"""Fit NIST's nonlinear regressions: python -m benchmarks.nist FOLDER [NAME ...]

FOLDER holds the .dat files of the Statistical Reference Datasets. Each bound runs from 0 to ten
times the starting value that is farther from 0. A run of `minimize` has 20,000 evaluations, and
succeeds if it reaches the certified residual within 1e-6, relatively. One of `least_squares` has
3,000, and must reach the certified parameters to four digits and their deviations to three.
"""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp

import jaxevo as je


def ratio(b, x, above):
    return jnp.polyval(b[:above][::-1], x) / (1 + x * jnp.polyval(b[above:][::-1], x))


def peaks(b, x):
    first, second = (b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + first + second


def cycles(b, x):
    parts = (12, b[1], b[2]), b[3:6], b[6:9]
    angles = ((2 * np.pi * x / period, c, s) for period, c, s in parts)
    return b[0] + sum(c * jnp.cos(angle) + s * jnp.sin(angle) for angle, c, s in angles)


FAMILIES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": peaks,
    "Hahn1 Thurber": lambda b, x: ratio(b, x, 4),
    "Kirby2": lambda b, x: ratio(b, x, 3),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}
MODELS = {name: model for names, model in FAMILIES.items() for name in names.split()}
ROUNDING = 1e-22  # Lanczos1's certified residual, 1.4e-25, is that of rounding


class Dataset(NamedTuple):
    residuals: Callable
    space: je.Box
    data: tuple
    parameters: np.ndarray
    deviations: np.ndarray
    sum_of_squares: float


def read(path: Path) -> Dataset:
    text, model = path.read_text(), MODELS[path.stem]
    table = re.findall(r"b\d+ *= *(\S+) +(\S+) +(\S+) +(\S+)", text)
    *starts, certain, deviations = np.array(table, float).T
    certified = float(re.search(r"Residual Sum of Squares: *(\S+)", text)[1])
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    y = np.log(y) if path.stem == "Nelson" else y
    lower, upper = 10 * np.min([*starts, 0 * certain], 0), 10 * np.max([*starts, 0 * certain], 0)
    # Where the starts have the wrong sign or size, the bounds take in the certified value too.
    lower, upper = (
        np.where(certain < lower, 10 * certain, lower),
        np.where(certain > upper, 10 * certain, upper),
    )
    residuals = lambda b, y, *x: y - model(b, *x)  # noqa: E731
    return Dataset(residuals, je.Box(lower, upper), (y, *x), certain, deviations, certified)


def successes(path: Path, runs: int = 32, key: int = 0, **options) -> int:
    own = read(path)
    call = {"args": own.data, "key": key, "runs": runs, "max_evals": 20_000} | options
    result = je.minimize(lambda *a: jnp.sum(own.residuals(*a) ** 2), own.space, **call)
    return int(np.sum(result.fun <= own.sum_of_squares * (1 + 1e-6) + ROUNDING))


def by_size(parameters: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
    """Both in the parameters' order of size, since two peaks or decays may swap in the same fit."""
    return [np.take_along_axis(each, np.argsort(parameters), -1) for each in (parameters, errors)]


def certified_fits(path: Path, runs: int = 32, key: int = 0, mark: Callable = lambda f: f) -> int:
    own = read(path)
    call = {"args": own.data, "key": key, "runs": runs, "max_evals": 3000}
    result = je.least_squares(mark(own.residuals), own.space, **call)
    x, errors = by_size(np.asarray(result.x), np.asarray(result.x_error))
    parameters, deviations = by_size(own.parameters, own.deviations)
    is_right = np.isclose(x, parameters, 1e-4, 0) & np.isclose(errors, deviations, 1e-3, 0)
    return int(np.sum(is_right.all(axis=1)))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[2:] or MODELS:
        if (path := Path(sys.argv[1]) / f"{name}.dat").exists():
            counts = f"minimize {successes(path)}, least_squares {certified_fits(path)}"
            print(f"{name}: {counts}, of 32", flush=True)
