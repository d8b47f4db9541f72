"""The comparisons, by name."""

from benchmarks.cases import ga, nsga2, papers, rcma

CASES = {**ga.CASES, **rcma.CASES, **papers.CASES, **nsga2.CASES}
