"""The algorithms, and what it takes to write one."""

from jaxevo.algorithms.base import Algorithm, Batch, choice, count, operator, rate, size
from jaxevo.algorithms.cco import CCO
from jaxevo.algorithms.chc import CHC
from jaxevo.algorithms.cmaes import CMAES
from jaxevo.algorithms.families import G3, MGG, FamilyCompetition
from jaxevo.algorithms.ga import GA
from jaxevo.algorithms.imdm import IMDM
from jaxevo.algorithms.mcpc import MCPC
from jaxevo.algorithms.nsga2 import NSGA2
from jaxevo.algorithms.polished import Polished
from jaxevo.algorithms.portfolio import Portfolio
from jaxevo.algorithms.rcma import RCMA
from jaxevo.algorithms.self_adaptive_sbx import SelfAdaptiveSBX
from jaxevo.algorithms.shade import SHADE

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
    "Algorithm",
    "Batch",
    "FamilyCompetition",
    "Polished",
    "Portfolio",
    "SelfAdaptiveSBX",
    "choice",
    "count",
    "operator",
    "rate",
    "size",
]
