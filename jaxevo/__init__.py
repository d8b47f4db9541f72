"""Self-adaptive evolutionary optimisers in JAX: thousands of runs in one call."""

from jaxevo import algorithms, ops, problems, random, studies
from jaxevo.algorithms import (
    CCO,
    CHC,
    G3,
    GA,
    IMDM,
    MCPC,
    MGG,
    NSGA2,
    RCMA,
    FamilyCompetition,
    SelfAdaptiveSBX,
)
from jaxevo.engine import History, Optimizer, Result, Status, host, maximize, minimize
from jaxevo.spaces import BitCoded, Bits, Box

__version__ = "0.1.0"

__all__ = [
    "CCO",
    "CHC",
    "G3",
    "GA",
    "IMDM",
    "MCPC",
    "MGG",
    "NSGA2",
    "RCMA",
    "BitCoded",
    "Bits",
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
