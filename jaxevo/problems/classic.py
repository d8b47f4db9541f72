"""The usual test functions of any number of variables."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.problems.base import Problem, on_cube


def _sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def sphere(n: int = 30) -> Problem:
    """sum x_i^2 on +-5.12.

    >>> sphere(3).name
    'sphere-3'
    """
    return on_cube(_sphere, n, -5.12, 5.12, far_start=(4, 5))


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def rosenbrock(n: int = 30) -> Problem:
    """sum 100 (x_(i+1) - x_i^2)^2 + (x_i - 1)^2 on +-5.12: a narrow, curved valley.

    >>> rosenbrock(2).x_optimum.tolist()
    [1.0, 1.0]
    """
    return on_cube(_rosenbrock, n, -5.12, 5.12, at=1.0)


def _rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def rastrigin(n: int = 20) -> Problem:
    """sum x_i^2 + 10 (1 - cos(2 pi x_i)) on +-5.12: a local minimum near every integer point.

    >>> float(rastrigin(2).fun(jnp.ones(2)))
    2.0
    """
    return on_cube(_rastrigin, n, -5.12, 5.12, far_start=(4, 5))


def _schwefel_1_2(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def schwefel_1_2(n: int = 25) -> Problem:
    """Schwefel's problem 1.2, sum_i (x_1 + ... + x_i)^2, on +-65.536: a valley off the axes.

    >>> float(schwefel_1_2(3).fun(jnp.ones(3)))
    14.0
    """
    return on_cube(_schwefel_1_2, n, -65.536, 65.536, far_start=(60, 65))


def _griewank(x: Array) -> Array:
    roots = jnp.asarray(np.sqrt(np.arange(1, len(x) + 1)), x.dtype)
    return jnp.sum(x**2) / 4000 + (1 - jnp.prod(jnp.cos(x / roots)))


def griewank(n: int = 25) -> Problem:
    """1 + sum x_i^2 / 4000 - prod cos(x_i / sqrt(i)) on +-600.

    >>> float(griewank(5).fun(jnp.zeros(5)))
    0.0
    """
    return on_cube(_griewank, n, -600, 600, far_start=(580, 600))
