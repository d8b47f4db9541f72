"""Objectives that run as ordinary Python."""

import dataclasses
from concurrent.futures import Executor

from jaxevo._core import checks
from jaxevo.algorithms import Algorithm
from jaxevo.engine.run.host.guard import Guard
from jaxevo.engine.run.host.threads import Workers
from jaxevo.engine.run.noise import Noisy
from jaxevo.types import Objective, PyTree


@dataclasses.dataclass(frozen=True)
class Host:
    """A function marked by `host`. Calling it calls the function."""

    fun: Objective
    executor: Executor | None
    batched: bool = False
    workers: int | None = None
    timeout: float | None = None
    on_error: str = "raise"

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fun(*args)


def host(
    fun: Objective,
    *,
    executor: Executor | None = None,
    batched: bool = False,
    workers: int | None = None,
    timeout: float | None = None,
    on_error: str = "raise",
) -> Objective:
    """Mark an objective, or constraints, that JAX cannot trace.

    `fun` gets one point at a time as NumPy arrays, and only points that count. Calls come one by
    one from the calling thread, unless the arguments say otherwise. If any fail and count as NaN,
    one warning at the end of the search sums them up.

    Args:
        fun: The function. If it is marked already, these settings replace all that it had.
        executor: One of `concurrent.futures`, which makes the calls side by side.
        batched: `fun` gets the points of a step as rows, those of many runs together, and returns
            a value for each. `run_args` then come with a row for each point, and `args` as they
            are.
        workers: How many points can be evaluated at once. Without `executor` or `batched`, that
            many threads make the calls. With either, it sets no limit. The default algorithm asks
            for that many at a time, so its result depends on `workers`.
        timeout: The seconds, from its start, after which a call counts as NaN. Each call then has
            a thread of its own. One that times out is left to run, and its answer is ignored.
        on_error: With "raise", an exception from `fun` ends the search and reaches the caller as
            itself. With "nan", that call counts as NaN.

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
    settings = executor, bool(batched), _checked_workers(workers), _checked_timeout(timeout)
    inner = fun.fun if isinstance(fun, Noisy) else fun
    marked = Host(
        inner.fun if isinstance(inner, Host) else inner,
        *settings,
        checks.one_of("on_error", on_error, ("raise", "nan")),
    )
    return Noisy(marked, fun.noise) if isinstance(fun, Noisy) else marked


def _checked_workers(workers: object) -> int | None:
    if isinstance(workers, Executor):
        raise TypeError(f"workers={workers!r} must be a number; pass a pool as executor=.")
    return None if workers is None else checks.whole("workers", workers, 1)


def _checked_timeout(timeout: object) -> float | None:
    if timeout is None:
        return None
    advice = (
        f"timeout={timeout!r} must be a finite number of seconds above 0, or None for no limit."
    )
    try:
        seconds = float(checks.real("timeout", timeout))
    except TypeError:
        raise TypeError(advice) from None
    except ValueError:
        raise ValueError(advice) from None
    if seconds <= 0:
        raise ValueError(advice)
    return seconds


def executor_of(*functions: Objective) -> Executor | None:
    """That of the first to name one, or `workers`. A new pool is as wide as all of them allow."""
    hosts = [each for each in functions if isinstance(each, Host) and not each.batched]
    first = next((each for each in hosts if each.executor or each.workers), None)
    if first is None or first.executor:
        return None if first is None else first.executor
    count = min(each.workers for each in hosts if each.workers)
    return Workers(count) if count > 1 else None


def workers_of(*functions: Objective) -> int:
    """How many points all of them can take at once, as far as they say."""
    return min((f.workers for f in functions if isinstance(f, Host) and f.workers), default=1)


def guard_of(function: Objective) -> Guard | None:
    """None if no call of it can count as a failure."""
    if not isinstance(function, Host) or (
        function.timeout is None and function.on_error == "raise"
    ):
        return None
    return Guard(function.timeout, catches_errors=function.on_error == "nan")


def is_called_plainly(function: Objective) -> bool:
    """Whether the calling thread calls it, point by point and with no guard."""
    is_batched = isinstance(function, Host) and function.batched
    return not (is_batched or executor_of(function) or guard_of(function))


def refuse_gradients(algorithm: Algorithm) -> None:
    if algorithm.uses_gradient:
        has_choice = hasattr(algorithm, "gradient")
        other = "gradient='auto'" if has_choice else "local_search=je.ops.SolisWets()"
        raise TypeError(
            f"This {algorithm.name} needs gradients, which values from outside JAX do not have; "
            f"pass {other}, or a JAX objective to minimize."
        )
