"""What a test problem holds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxevo import _checks
from jaxevo.spaces import Box


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """An objective, where to search it, and what is to be found.

    >>> import jaxevo as je
    >>> problem = je.problems.rosenbrock(3)
    >>> float(problem.fun(problem.x_optimum)) == problem.optimum
    True
    """

    name: str
    fun: Callable[..., Any]
    space: Any
    optimum: float | None = None  # the best value
    x_optimum: Any = None  # a point that has it


def on_cube(
    fun: Callable[..., Any],
    n: int,
    low: float,
    high: float,
    *,
    at: Any = 0.0,
    optimum: float = 0.0,
    fewest: int = 1,
    **box: Any,
) -> Problem:
    """`fun` of `n` variables that share their bounds."""
    n = _checks.whole("n", n, fewest, 10_000_000)
    return Problem(
        name=f"{fun.__name__.lstrip('_')}-{n}",
        fun=fun,
        space=Box(low, high, shape=(n,), **box),
        optimum=optimum,
        x_optimum=np.broadcast_to(np.asarray(at, float), (n,)).copy(),
    )
