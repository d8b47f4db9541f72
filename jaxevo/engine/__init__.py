"""Runs algorithms: budgets, the best so far, history, batching and devices."""

from jaxevo.engine.api.ask_tell import AskTell
from jaxevo.engine.api.fit import least_squares
from jaxevo.engine.api.functions import argmax, argmin, maximize, minimize
from jaxevo.engine.api.optimizer import Optimizer
from jaxevo.engine.plan.starts import per_run
from jaxevo.engine.plan.stop import Stop
from jaxevo.engine.run.host.marks import host
from jaxevo.engine.run.noise import noisy
from jaxevo.engine.run.outputs import Constrained
from jaxevo.engine.storage.result import History, Result, Status

__all__ = [
    "AskTell",
    "Constrained",
    "History",
    "Optimizer",
    "Result",
    "Status",
    "Stop",
    "argmax",
    "argmin",
    "host",
    "least_squares",
    "maximize",
    "minimize",
    "noisy",
    "per_run",
]
