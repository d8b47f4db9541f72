"""The comparisons, by name."""

from benchmarks.cases import ga

CASES = {**ga.CASES}
