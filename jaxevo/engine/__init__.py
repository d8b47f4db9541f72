"""Runs algorithms: budgets, the best so far, history, batching and devices."""

from jaxevo.engine.api import argmin, maximize, minimize
from jaxevo.engine.host import host
from jaxevo.engine.optimizer import Optimizer
from jaxevo.engine.result import History, Result, Status

__all__ = ["History", "Optimizer", "Result", "Status", "argmin", "host", "maximize", "minimize"]
