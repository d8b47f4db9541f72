"""`minimize`, `maximize` and `argmin`."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxevo import _checks
from jaxevo.algorithms import Algorithm
from jaxevo.engine import implicit, memory
from jaxevo.engine.archive import PathLike
from jaxevo.engine.checkpoint import Checkpoint
from jaxevo.engine.progress import progress_bar
from jaxevo.engine.result import Result, rows_of
from jaxevo.engine.search import Search
from jaxevo.engine.traced import solve_traced, under_a_transformation
from jaxevo.spaces import Space


def minimize(
    fun: Callable[..., Any],
    space: Space,
    *,
    key: Any,
    max_evals: int,
    algorithm: Algorithm | None = None,
    runs: int | range | None = None,
    target: float | None = None,
    args: tuple[Any, ...] = (),
    run_args: tuple[Any, ...] = (),
    x0: Any = None,
    constraints: Callable[..., Any] | None = None,
    history: int = 100,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Result:
    """Search `space` for the least value of `fun`, in one or many independent runs.

    Args:
        fun: `fun(x, *args, *run_args)`, one point in and one number out. JAX traces it once;
            wrap other code in `host`.
        space: Where to search, such as a `Box`.
        key: An int or a JAX key. Run i draws from `fold_in(key, i)` and nothing else.
        max_evals: The most evaluations that each run may spend.
        algorithm: Such as `GA()`. By default `Portfolio` on a `Box`, `GA` on `Bits`, and
            `NSGA2` if `fun` returns several values.
        runs: None for run 0 without a run axis, n for runs 0 to n - 1, or a `range`.
        target: A run stops once it has a feasible value at least this good.
        args: Data that all runs share.
        run_args: Data with one row per run.
        x0: One point or several that join each run's first population.
        constraints: `constraints(x, *args, *run_args)`; feasible where all of it is <= 0.
        history: How many points of the convergence curve to keep.
        progress: Show a bar on standard error. Ignored under `jit` and `vmap`.
        checkpoint: A file to save to as the work goes on. If it exists, the work resumes there.

    >>> import jax.numpy as jnp, jaxevo as je
    >>> result = minimize(lambda x: jnp.sum(x**2), je.Box(-5, 5, shape=3),
    ...                   key=0, max_evals=20_000, runs=4, target=1e-4)
    >>> (result.status == je.Status.TARGET_REACHED).tolist()
    [True, True, True, True]
    """
    return _search(**locals(), maximize=False)


def maximize(
    fun: Callable[..., Any],
    space: Space,
    *,
    key: Any,
    max_evals: int,
    algorithm: Algorithm | None = None,
    runs: int | range | None = None,
    target: float | None = None,
    args: tuple[Any, ...] = (),
    run_args: tuple[Any, ...] = (),
    x0: Any = None,
    constraints: Callable[..., Any] | None = None,
    history: int = 100,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Result:
    """`minimize` for the greatest value. Values and `target` keep the sign of `fun`.

    >>> import jaxevo as je
    >>> result = maximize(lambda x: 3 - x**2, je.Box(-1, 2), key=0, max_evals=2000)
    >>> round(float(result.fun), 3)
    3.0
    """
    return _search(**locals(), maximize=True)


def argmin(
    fun: Callable[..., Any],
    space: Space,
    *,
    key: Any,
    max_evals: int,
    algorithm: Algorithm | None = None,
    runs: int | range | None = None,
    target: float | None = None,
    args: tuple[Any, ...] = (),
    run_args: tuple[Any, ...] = (),
    x0: Any = None,
    constraints: Callable[..., Any] | None = None,
    history: int = 100,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Result:
    """`minimize` as a differentiable layer: gradients flow from `x` and `fun` to the data.

    That is `args`, `run_args`, the bounds, and whatever `fun` closes over. They come from the
    conditions that hold at the optimum, so the memory does not depend on the budget. The last
    five evaluations go to Newton steps that sharpen it, so `fun` must be twice differentiable.
    A run that ends away from a smooth minimum gets `Status.NOT_STATIONARY` and NaN gradients.
    docs/gradients.md has the details.

    >>> import jaxevo as je
    >>> def best_x(a):
    ...     fun = lambda x, a: (x - a**2) ** 2
    ...     return argmin(fun, je.Box(0, 5), args=(a,), key=0, max_evals=200).x
    >>> round(float(jax.grad(best_x)(1.5)), 4)
    3.0
    """
    return _search(**locals(), maximize=False, differentiable=True)


def _search(progress: Any, checkpoint: Any, differentiable: bool = False, **given: Any) -> Result:
    progress, traced = _checks.flag("progress", progress), under_a_transformation()
    if traced and checkpoint is not None:
        raise TypeError(
            f"checkpoint={checkpoint!r} cannot be written under jit, vmap or grad; leave it out, "
            "or make the call outside them, with runs= for many runs."
        )
    if differentiable:
        given["max_evals"] = implicit.search_budget(given["max_evals"])
        implicit.refuse_unsuited(given["fun"], given["constraints"], given["space"])
    search, one_run = Search.of(traced=traced, **given), given["runs"] is None
    if differentiable:
        implicit.refuse_unsuited_algorithm(search.task)
    memory.require(*search.footprint())

    if traced:
        numbers = np.arange(search.runs.start, search.runs.stop, search.runs.step).astype(np.int32)
        result = solve_traced(search.task, numbers, search.run_args, differentiable)
    else:
        ledger = search.ledger()
        with contextlib.ExitStack() as stack:
            if checkpoint is not None:
                held, notes = [(ledger, search.task.point)], {"one_run": one_run}
                stack.enter_context(
                    Checkpoint(checkpoint, "result", search.settings(), held, notes)
                )
            stack.enter_context(progress_bar(progress, [ledger], search.own_budget))
            result = search.solve(ledger)
    if differentiable:
        result = implicit.differentiable(search.task, result, search.run_args)
    if one_run:
        result = rows_of(result, 0)
    return result if traced else jax.device_put(result)
