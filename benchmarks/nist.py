"""Fit NIST's nonlinear regression sets with the default: python -m benchmarks.nist FOLDER

Each bound runs from 0 to ten times the larger starting value. A run of 20,000 evaluations
succeeds if it reaches the certified residual within 1e-6, relatively.
"""

import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je

MODELS = {
    "BoxBOD": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": lambda b, x: (
        (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))
    ),
}


def successes(path: Path, runs: int = 32, key: int = 0) -> int:
    text, model = path.read_text(), MODELS[path.stem]
    starts = np.array(re.findall(r"b\d+ *= *(\S+) +(\S+) +\S+ +\S+", text), float)
    certified = float(re.search(r"Residual Sum of Squares: *(\S+)", text)[1])
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    result = je.minimize(
        lambda b: jnp.sum((y - model(b, x)) ** 2),
        je.Box(0, 10 * starts.max(axis=1)),
        key=key,
        runs=runs,
        max_evals=20_000,
    )
    return int(np.sum(abs(result.fun / certified - 1) <= 1e-6))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    for name in MODELS:
        print(f"{name}: {successes(Path(sys.argv[1]) / f'{name}.dat')} of 32", flush=True)
