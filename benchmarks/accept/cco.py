"""The combined crossover: mean absolute error of 30 runs, population 100."""

from collections.abc import Iterator

import numpy as np

import jaxevo as je
from benchmarks.accept import Row
from jaxevo.studies.papers import cco

# The paper gives relative errors that divide by zero, so these come from an independent C version.
EXPECTED = [
    (
        "SBX alone",
        cco.SINGLE["SBX"],
        10_000,
        [1e-3, 3e-4, 0, 0.062, 0.021, 0.0025],
    ),
    ("CCO, equal evaluations", je.CCO(), 10_000, [0.94, 0.019, 7e-4, 0.25, 0.0015, 3.0]),
    ("CCO, equal generations", je.CCO(), 39_700, [0.0025, 4e-5, 4e-6, 0.051, 1e-6, 0.0062]),
    (
        "best child, equal generations",
        je.CCO(criterion="best_child"),
        39_700,
        [8e-6, 7e-7, 0, 0.019, 4e-12, 2e-5],
    ),
]


def rows() -> Iterator[Row]:
    for name, algorithm, evals, expected in EXPECTED:
        study = je.studies.run(algorithm, cco.all_problems(), key=0, runs=cco.RUNS, max_evals=evals)
        errors = [cco.error(cell) for cell in study.cells]
        # Below 1e-8 an error counts as solved.
        near = np.abs(np.log10(np.maximum(errors, 1e-8) / np.maximum(expected, 1e-8))) <= 1
        measured = " ".join(f"{error:.1g}" for error in errors) + f" ({near.sum()} of 6 near)"
        accepted = "most within 10x of " + " ".join(f"{error:.1g}" for error in expected)
        yield Row(name, "CCO best on all six", measured, accepted, near.sum() >= 4)
