"""Test functions of the papers on MCPC, decimal mutation and the combined crossover."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.problems.base import Problem, on_cube
from jaxevo.spaces import Bits


def _ackley(x: Array) -> Array:
    radius, ripple = jnp.sqrt(jnp.mean(x**2)), jnp.mean(jnp.cos(2 * jnp.pi * x) - 1)
    return -20 * jnp.expm1(-0.2 * radius) - math.e * jnp.expm1(ripple)


def ackley(n: int = 10) -> Problem:
    """20 + e - 20 exp(-0.2 sqrt(mean x_i^2)) - exp(mean cos(2 pi x_i)) on +-30.

    >>> ackley(5).name
    'ackley-5'
    """
    return on_cube(_ackley, n, -30, 30)


def _colville(x: Array) -> Array:
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def colville() -> Problem:
    """Colville's (or Wood's) two coupled valleys: four variables on +-10.

    >>> float(colville().fun(jnp.zeros(4)))
    42.0
    """
    return on_cube(_colville, 4, -10, 10, at=1.0)


def _cosine_mixture(x: Array) -> Array:
    return jnp.sum(x**2 - 0.1 * jnp.cos(5 * jnp.pi * x))


def cosine_mixture(n: int = 10) -> Problem:
    """sum x_i^2 - 0.1 cos(5 pi x_i) on +-1.

    >>> cosine_mixture(10).optimum
    -1.0
    """
    problem = on_cube(_cosine_mixture, n, -1, 1)
    return dataclasses.replace(problem, optimum=-0.1 * n)


def _easom(x: Array) -> Array:
    return -jnp.prod(jnp.cos(x)) * jnp.exp(-jnp.sum((x - jnp.pi) ** 2))


def easom() -> Problem:
    """-cos x_1 cos x_2 exp(-|x - pi|^2) on +-100: one small hole in a flat plain.

    >>> easom().optimum
    -1.0
    """
    return on_cube(_easom, 2, -100, 100, at=math.pi, optimum=-1.0)


def _goldstein_price(x: Array) -> Array:
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    inner = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return first * (30 + (2 * a - 3 * b) ** 2 * inner)


def goldstein_price() -> Problem:
    """Goldstein and Price's polynomial in two variables, on +-2.

    >>> float(goldstein_price().fun(jnp.zeros(2)))
    600.0
    """
    return on_cube(_goldstein_price, 2, -2, 2, at=[0, -1], optimum=3.0)


def _levy_montalvo(x: Array) -> Array:
    y = 1 + (x + 1) / 4
    ripple = 10 * jnp.sin(jnp.pi * y) ** 2
    total = ripple[0] + jnp.sum((y[:-1] - 1) ** 2 * (1 + ripple[1:])) + (y[-1] - 1) ** 2
    return jnp.pi / len(x) * total


def levy_montalvo(n: int = 5) -> Problem:
    """Levy and Montalvo's first problem, on +-5.

    >>> levy_montalvo(2).x_optimum.tolist()
    [-1.0, -1.0]
    """
    return on_cube(_levy_montalvo, n, -5, 5, at=-1.0)


def _paviani(x: Array) -> Array:
    return jnp.sum(jnp.log(x - 2) ** 2 + jnp.log(10 - x) ** 2) - jnp.prod(x) ** 0.2


def paviani() -> Problem:
    """sum ln^2(x_i - 2) + ln^2(10 - x_i) - (prod x_i)^0.2: ten variables on 2.001 to 9.999.

    >>> round(paviani().optimum, 5)
    -45.77847
    """
    optimum = -45.778469707446256
    return on_cube(_paviani, 10, 2.001, 9.999, at=9.35026583, optimum=optimum, confined=True)


def _schaffer_f6(x: Array) -> Array:
    squared = jnp.sum(x**2)
    return 0.5 + (jnp.sin(jnp.sqrt(squared)) ** 2 - 0.5) / (1 + 0.001 * squared) ** 2


def schaffer_f6() -> Problem:
    """0.5 + (sin^2 r - 0.5) / (1 + 0.001 r^2)^2, with r = |x|: two variables on +-100.

    >>> float(schaffer_f6().fun(jnp.zeros(2)))
    0.0
    """
    return on_cube(_schaffer_f6, 2, -100, 100)


def _schaffer_f7(x: Array) -> Array:
    squared = jnp.sum(x**2)
    return squared**0.25 * (jnp.sin(50 * squared**0.1) ** 2 + 1)


def schaffer_f7() -> Problem:
    """r^0.5 (sin^2(50 r^0.2) + 1), with r = |x|: two variables on +-100.

    >>> float(schaffer_f7().fun(jnp.zeros(2)))
    0.0
    """
    return on_cube(_schaffer_f7, 2, -100, 100)


def _schwefel(x: Array) -> Array:
    return -jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def schwefel(n: int = 5) -> Problem:
    """-sum x_i sin sqrt|x_i| on +-500: the second-best minimum lies far from the best.

    >>> round(schwefel(1).optimum, 4)
    -418.9829
    """
    problem = on_cube(_schwefel, n, -500, 500, at=420.968746, confined=True)
    return dataclasses.replace(problem, optimum=-418.9828872724338 * n)


def _onemax(x: Array) -> Array:
    return -jnp.sum(x)


def onemax(n: int = 256) -> Problem:
    """Minus the number of ones among `n` bits, since every problem here is minimised.

    >>> onemax(8).optimum
    -8.0
    """
    space = Bits(n)
    ones = np.ones(space.size, np.int32)
    return Problem(name=f"onemax-{n}", fun=_onemax, space=space, optimum=-1.0 * n, x_optimum=ones)
