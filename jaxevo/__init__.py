"""Self-adaptive evolutionary optimisers in JAX: thousands of runs in one call."""

from jaxevo import algorithms, ops, problems, random, studies
from jaxevo.algorithms import CHC, G3, GA, MGG, RCMA, FamilyCompetition, SelfAdaptiveSBX
from jaxevo.engine import History, Optimizer, Result, Status, host, maximize, minimize
from jaxevo.spaces import Box

__version__ = "0.1.0"

__all__ = [
    "CHC",
    "G3",
    "GA",
    "MGG",
    "RCMA",
    "Box",
    "FamilyCompetition",
    "History",
    "Optimizer",
    "Result",
    "SelfAdaptiveSBX",
    "Status",
    "algorithms",
    "host",
    "maximize",
    "minimize",
    "ops",
    "problems",
    "random",
    "studies",
]
