"""The comparisons, by name."""

from benchmarks.cases import ga, growth, networks, nsga2, nsga3, papers, rcma, real_world

CASES = (
    ga.CASES
    | rcma.CASES
    | papers.CASES
    | nsga2.CASES
    | nsga3.CASES
    | networks.CASES
    | real_world.CASES
    | growth.CASES
)
