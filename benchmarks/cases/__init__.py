"""The comparisons, by name."""

from benchmarks.cases import ga, papers, rcma

CASES = {**ga.CASES, **rcma.CASES, **papers.CASES}
