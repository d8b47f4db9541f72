"""The algorithms, and what it takes to write one."""

from jaxevo.algorithms.base import Algorithm, Batch, choice, operator, rate, size
from jaxevo.algorithms.ga import GA
from jaxevo.algorithms.self_adaptive_sbx import SelfAdaptiveSBX

__all__ = ["GA", "Algorithm", "Batch", "SelfAdaptiveSBX", "choice", "operator", "rate", "size"]
