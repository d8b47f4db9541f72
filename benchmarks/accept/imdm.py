"""Moghadampour (2011): 27 cases, 50 runs of 10,000 evaluations, stopping at 1e-6."""

from collections.abc import Iterator

import jaxevo as je
from benchmarks.accept import Row
from jaxevo.studies.papers import imdm

# The accepted counts come from an independent C version of these.
OFFSET_CODE = {
    "CoMu": je.IMDM(operators="comu"),
    "CoMu + IM + DM": je.IMDM(),
    "IM + DM": je.IMDM(operators="imdm"),
}


def rows() -> Iterator[Row]:
    plain, shifted = (
        je.studies.run(OFFSET_CODE, cases, key=0, **imdm.CALL)
        for cases in (imdm.cases(), [case.shifted(0) for case in imdm.cases()])
    )
    for (label, (published, _)), least in zip(imdm.WINS.items(), (23, 20), strict=True):
        wins = imdm.wins(plain, label)
        measured = f"{wins} of 27; optimum shifted: {imdm.wins(shifted, label)}"
        yield Row(f"{label} beats CoMu", f"{published} of 27", measured, str(least), wins >= least)
