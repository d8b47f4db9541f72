"""The algorithms, and what it takes to write one."""

from jaxevo.algorithms.base import Algorithm, Batch, choice, count, operator, rate, size
from jaxevo.algorithms.chc import CHC
from jaxevo.algorithms.families import G3, MGG, FamilyCompetition
from jaxevo.algorithms.ga import GA
from jaxevo.algorithms.rcma import RCMA
from jaxevo.algorithms.self_adaptive_sbx import SelfAdaptiveSBX

__all__ = [
    "CHC",
    "G3",
    "GA",
    "MGG",
    "RCMA",
    "Algorithm",
    "Batch",
    "FamilyCompetition",
    "SelfAdaptiveSBX",
    "choice",
    "count",
    "operator",
    "rate",
    "size",
]
