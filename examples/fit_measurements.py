"""Fit the saturation curve y = b1 (1 - exp(-b2 x)) to a file of measurements.

    python examples/fit_measurements.py FILE

FILE is one of NIST's nonlinear regression files (BoxBOD.dat, Misra1a.dat), or a table with two
columns of numbers. A header row may name them x and y; without one, x comes first.
"""

import csv
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je


def read_measurements(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The columns x and y."""
    raw = path.read_bytes()
    wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    lines = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").splitlines()
    # NIST's files start with a description; their table follows the last "Data:".
    start = max((i for i, line in enumerate(lines) if line.startswith("Data:")), default=0)
    names, rows = ["x", "y"], []
    for number, line in enumerate(lines[start:], start + 1):
        line = line.removeprefix("Data:").strip()
        separator = next((mark for mark in ";\t," if mark in line), " ")
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]
        cells = [cell.lower().replace(",", ".") for cell in cells if cell]
        if not cells or re.match("#|sep=", cells[0]):
            continue
        if not rows and sorted(cells) == ["x", "y"]:
            names = cells
            continue
        try:
            first, second = map(float, cells)
        except ValueError:
            first = second = np.nan
        if not np.isfinite([first, second]).all():
            raise ValueError(f"line {number} must hold two numbers, or the names x and y: {line!r}")
        rows.append((first, second))
    if len(rows) < 2 or not np.any(rows, axis=0).all():
        raise ValueError("it needs two or more rows, and no column of zeros")
    columns = dict(zip(names, np.transpose(rows), strict=True))
    return columns["x"], columns["y"]


def curve(b, x):
    return b["b1"] * (1 - jnp.exp(-b["b2"] * x))


def fit(x: np.ndarray, y: np.ndarray) -> je.Result:
    """Within wide bounds taken from the scales of the data."""
    height, reach = np.abs(y).max(), np.abs(x).max()
    space = je.Box({"b1": -20 * height, "b2": 0.0}, {"b1": 20 * height, "b2": 50 / reach})
    return je.least_squares(lambda b: y - curve(b, x), space, key=0, max_evals=3000)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    try:
        measurements = read_measurements(Path(sys.argv[1]))
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot read {sys.argv[1]}: {error}")
    best = fit(*measurements)
    for name, value in best.x.items():
        print(f"{name} = {value:.8g} +- {best.x_error[name]:.4g}")
    print(f"residual sum of squares = {best.fun:.10g}")
