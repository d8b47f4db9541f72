"""Self-adaptive evolutionary optimisers in JAX: thousands of runs in one call."""

from jaxevo import algorithms, ops, problems, random, studies
from jaxevo.algorithms import (
    CCO,
    CHC,
    CMAES,
    G3,
    GA,
    IMDM,
    MCPC,
    MGG,
    NSGA2,
    RCMA,
    SHADE,
    FamilyCompetition,
    Polished,
    Portfolio,
    SelfAdaptiveSBX,
)
from jaxevo.engine import History, Optimizer, Result, Status, argmin, host, maximize, minimize
from jaxevo.spaces import BitCoded, Bits, Box

__version__ = "0.1.0"

__all__ = [
    "CCO",
    "CHC",
    "CMAES",
    "G3",
    "GA",
    "IMDM",
    "MCPC",
    "MGG",
    "NSGA2",
    "RCMA",
    "SHADE",
    "BitCoded",
    "Bits",
    "Box",
    "FamilyCompetition",
    "History",
    "Optimizer",
    "Polished",
    "Portfolio",
    "Result",
    "SelfAdaptiveSBX",
    "Status",
    "algorithms",
    "argmin",
    "host",
    "maximize",
    "minimize",
    "ops",
    "problems",
    "random",
    "studies",
]
