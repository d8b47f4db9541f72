"""The comparisons, by name."""

from benchmarks.cases import ga, growth, nsga2, papers, rcma, real_world

CASES = ga.CASES | rcma.CASES | papers.CASES | nsga2.CASES | real_world.CASES | growth.CASES
