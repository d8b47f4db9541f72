"""Objectives that run as ordinary Python."""

import dataclasses
from concurrent.futures import Executor

from jaxevo._core import checks
from jaxevo.algorithms import Algorithm
from jaxevo.engine.run.noise import Noisy
from jaxevo.types import Objective, PyTree


@dataclasses.dataclass(frozen=True)
class Host:
    """A function marked by `host`. Calling it calls the function."""

    fun: Objective
    executor: Executor | None
    batched: bool = False

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fun(*args)


def host(fun: Objective, *, executor: Executor | None = None, batched: bool = False) -> Objective:
    """Mark an objective, or constraints, that JAX cannot trace.

    `fun` gets one point at a time as NumPy arrays, and only points that count. An exception
    that it raises ends the search and reaches the caller as itself. Calls come one by one from
    the calling thread, or side by side through a `concurrent.futures` `executor`.

    If `batched`, it gets the points of a step as rows, those of many runs together, and returns
    a value for each. `run_args` then come with a row for each point, and `args` as they are.

    >>> import math, jaxevo as je
    >>> result = je.minimize(host(math.cosh), je.Box(-1.0, 2.0), key=0, max_evals=2000)
    >>> round(float(result.fun), 3)
    1.0
    """
    if not callable(fun):
        raise TypeError(f"fun={fun!r} must be a function of one point.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor={executor!r} must be a concurrent.futures executor, "
            "such as ThreadPoolExecutor(4)."
        )
    if checks.flag("batched", batched) and executor is not None:
        raise ValueError(
            "batched=True makes one call a step, so executor has nothing to share out; "
            "leave one of them out."
        )
    if isinstance(fun, Noisy):
        return Noisy(host(fun.fun, executor=executor, batched=batched), fun.noise)
    return Host(fun.fun if isinstance(fun, Host) else fun, executor, bool(batched))


def executor_of(*functions: Objective) -> Executor | None:
    """The first that any of them names."""
    return next((f.executor for f in functions if isinstance(f, Host) and f.executor), None)


def is_called_plainly(function: Objective) -> bool:
    """Whether the calling thread calls it, point by point."""
    return not isinstance(function, Host) or not (function.batched or function.executor)


def refuse_gradients(algorithm: Algorithm) -> None:
    if algorithm.uses_gradient:
        has_choice = hasattr(algorithm, "gradient")
        other = "gradient='auto'" if has_choice else "local_search=je.ops.SolisWets()"
        raise TypeError(
            f"This {algorithm.name} needs gradients, which values from outside JAX do not have; "
            f"pass {other}, or a JAX objective to minimize."
        )
