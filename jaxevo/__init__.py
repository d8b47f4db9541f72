"""Self-adaptive evolutionary optimisers in JAX: thousands of runs in one call."""

from jaxevo import algorithms, fast, ops, problems, random, studies
from jaxevo._version import VERSION as __version__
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
from jaxevo.engine import (
    AskTell,
    History,
    Optimizer,
    Result,
    Status,
    argmin,
    host,
    maximize,
    minimize,
)
from jaxevo.fast.layouts import layout
from jaxevo.spaces import BitCoded, Bits, Box
from jaxevo.studies.loading import load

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
    "AskTell",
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
    "__version__",
    "algorithms",
    "argmin",
    "fast",
    "host",
    "layout",
    "load",
    "maximize",
    "minimize",
    "ops",
    "problems",
    "random",
    "studies",
]
