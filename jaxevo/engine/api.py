"""`minimize`, `maximize` and `argmin`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxevo import _checks
from jaxevo._function import Function
from jaxevo.algorithms import Algorithm
from jaxevo.engine import implicit
from jaxevo.engine.evaluate import count_objectives
from jaxevo.engine.host import Host, HostProblem
from jaxevo.engine.progress import progress_bar
from jaxevo.engine.result import Result
from jaxevo.engine.stepper import Stepper, solve_on_host
from jaxevo.engine.task import Task, as_tuple, check_traceable, make_task, rows_for, run_numbers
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


def _search(
    fun: Any,
    constraints: Any,
    runs: Any,
    args: Any,
    run_args: Any,
    progress: Any,
    differentiable: bool = False,
    **shared: Any,
) -> Result:
    if not callable(fun):
        raise TypeError(f"fun={fun!r} must be a function of one point.")
    if not (constraints is None or callable(constraints)):
        raise TypeError(
            f"constraints={constraints!r} must be one function that returns all their values."
        )
    numbers = run_numbers(runs)
    args, run_args = as_tuple("args", args), rows_for(run_args, numbers)
    progress, traced = _checks.flag("progress", progress), under_a_transformation()
    if differentiable:
        shared["max_evals"] = implicit.search_budget(shared["max_evals"])
        implicit.refuse_unsuited(fun, constraints, shared["space"])

    if not traced and (isinstance(fun, Host) or isinstance(constraints, Host)):
        outside = HostProblem(fun, constraints, args, jax.device_get(run_args))
        task, first = _host_task(outside, numbers, shared)
        with progress_bar(progress, len(numbers), int(task.max_evals)) as watch:
            result = solve_on_host(task, numbers, outside, watch, first)
    else:
        task = _jax_task(fun, constraints, args, run_args, shared)
        if differentiable:
            implicit.refuse_unsuited_algorithm(task)
        if traced:
            result = solve_traced(task, np.asarray(numbers, np.int32), run_args, differentiable)
        else:
            with progress_bar(progress, len(numbers), int(task.max_evals)) as watch:
                result = solve_in_tiles(task, numbers, run_args, watch)
        if differentiable:
            result = implicit.differentiable(task, result, run_args)
    if runs is None:
        result = jax.tree.map(lambda leaf: leaf[0], result)
    return result if traced else jax.device_put(result)


def _jax_task(fun: Any, constraints: Any, args: Any, run_args: Any, shared: dict[str, Any]) -> Task:
    check_traceable("args", args)
    check_traceable("run_args", run_args)
    limits = None if constraints is None else Function.of(constraints)
    problem: Any = {"objective": Function.of(fun), "constraints": limits, "args": args}
    task = dataclasses.replace(make_task(**shared), **problem)
    if shared["algorithm"] is None and count_objectives(task, run_args) > 1:
        return dataclasses.replace(make_task(**shared, several_objectives=True), **problem)
    return task


def _host_task(problem: HostProblem, runs: range, shared: dict[str, Any]) -> tuple[Task, Any]:
    """The task and, if choosing a default took them, the values of the first point.

    That point is the same for every default, so no evaluation is lost.
    """
    task = make_task(**shared)
    if shared["algorithm"] is not None:
        return task, None
    point = jax.tree.map(lambda leaf: leaf[:1], Stepper(task, runs[:1]).ask())
    first = problem.values(point, [0], task.space.dtype)
    return make_task(**shared, several_objectives=first.fun.size > 1), first
