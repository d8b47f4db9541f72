"""The comparisons, by name."""

from benchmarks.cases import ga, rcma

CASES = {**ga.CASES, **rcma.CASES}
