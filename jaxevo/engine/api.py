"""`minimize` and `maximize`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxevo import _checks
from jaxevo._function import Function
from jaxevo.algorithms import Algorithm
from jaxevo.engine.host import Host
from jaxevo.engine.progress import progress_bar
from jaxevo.engine.result import Result
from jaxevo.engine.stepper import solve_on_host
from jaxevo.engine.task import as_tuple, check_traceable, make_task, rows_for, run_numbers
from jaxevo.engine.tiles import solve_in_tiles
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
) -> Result:
    """Search `space` for the least value of `fun`, in one or many independent runs.

    Args:
        fun: `fun(x, *args, *run_args)`, one point in and one number out. JAX traces it once;
            wrap other code in `host`.
        space: Where to search, such as a `Box`.
        key: An int or a JAX key. Run i draws from `fold_in(key, i)` and nothing else.
        max_evals: The most evaluations that each run may spend.
        algorithm: Such as `GA()`.
        runs: None for run 0 without a run axis, n for runs 0 to n - 1, or a `range`.
        target: A run stops once it has a feasible value at least this good.
        args: Data that all runs share.
        run_args: Data with one row per run.
        x0: One point or several that join each run's first population.
        constraints: `constraints(x, *args, *run_args)`; feasible where all of it is <= 0.
        history: How many points of the convergence curve to keep.
        progress: Show a bar on standard error. Ignored under `jit` and `vmap`.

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
) -> Result:
    """`minimize` for the greatest value. Values and `target` keep the sign of `fun`.

    >>> import jaxevo as je
    >>> result = maximize(lambda x: 3 - x**2, je.Box(-1, 2), key=0, max_evals=2000)
    >>> round(float(result.fun), 3)
    3.0
    """
    return _search(**locals(), maximize=True)


def _search(
    fun: Any, constraints: Any, runs: Any, args: Any, run_args: Any, progress: Any, **shared: Any
) -> Result:
    if not callable(fun):
        raise TypeError(f"fun={fun!r} must be a function of one point.")
    if not (constraints is None or callable(constraints)):
        raise TypeError(
            f"constraints={constraints!r} must be one function that returns all their values."
        )
    task, numbers = make_task(**shared), run_numbers(runs)
    args, run_args = as_tuple("args", args), rows_for(run_args, numbers)
    progress, traced = _checks.flag("progress", progress), under_a_transformation()
    on_host = not traced and (isinstance(fun, Host) or isinstance(constraints, Host))
    if not on_host:
        check_traceable("args", args)
        check_traceable("run_args", run_args)
        task = dataclasses.replace(
            task,
            objective=Function.of(fun),
            constraints=None if constraints is None else Function.of(constraints),
            args=args,
        )
    if traced:
        result = solve_traced(task, np.asarray(numbers, np.int32), run_args)
    else:
        with progress_bar(progress, len(numbers), int(task.max_evals)) as watch:
            if on_host:
                outside = {"fun": fun, "constraints": constraints, "args": args}
                result = solve_on_host(task, numbers, run_args, watch, **outside)
            else:
                result = solve_in_tiles(task, numbers, run_args, watch)
    if runs is None:
        result = jax.tree.map(lambda leaf: leaf[0], result)
    return result if traced else jax.device_put(result)
