"""Deb, Karthik and Okabe (2007): 11 runs, unbounded, started in [10, 15]."""

from collections.abc import Iterator

import numpy as np

import jaxevo as je
from benchmarks.accept import Row
from jaxevo.studies.papers import sbx

ACCEPTED = {
    "sphere": (11, 140e3, 220e3),
    "rosenbrock": (6, 0, 10e6),
    "rastrigin": (10, 330e3, 600e3),
}


def rows() -> Iterator[Row]:
    for name, (solved, low, high) in ACCEPTED.items():
        known = sbx.EXPERIMENTS[name]
        call = {"key": 0, "runs": sbx.RUNS, "max_evals": known.budget, "target": known.target}
        (cell,) = je.studies.run(
            sbx.adaptive(name, known.n), sbx.far_start(name, known.n), **call
        ).cells
        counts = sbx.paper_counts(cell)
        measured = f"{len(counts)} solved, median {np.median(counts):,.0f}"
        accepted = f"{solved} solved, median {low / 1e3:,.0f}k to {high / 1e3:,.0f}k"
        passed = len(counts) >= solved and low <= np.median(counts) <= high
        yield Row(cell.problem, f"median {known.evals[1]:,}", measured, accepted, passed)
