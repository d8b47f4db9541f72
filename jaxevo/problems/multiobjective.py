"""The ZDT (Zitzler, Deb and Thiele, 2000) and DTLZ (Deb et al., 2002) problems."""

import functools
import itertools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core import checks
from jaxevo.problems.base import Problem
from jaxevo.spaces import Box

Shape = Callable[[Array, Array], Array]  # h(f1, g)


def _convex(f1: Array, g: Array) -> Array:
    return 1 - (f1 / g) ** 0.5


def _concave(f1: Array, g: Array) -> Array:
    return 1 - (f1 / g) ** 2


def _pair(f1: Array, g: Array, h: Shape) -> Array:
    return jnp.stack([f1, g * h(f1, g)])


def _zdt1(x: Array) -> Array:
    return _pair(x[0], 1 + 9 * jnp.mean(x[1:]), _convex)


def _zdt2(x: Array) -> Array:
    return _pair(x[0], 1 + 9 * jnp.mean(x[1:]), _concave)


def _zdt3(x: Array) -> Array:
    return _zdt1(x) - jnp.stack([0, x[0] * jnp.sin(10 * jnp.pi * x[0])])


def _zdt4(x: Array) -> Array:
    return _pair(x[0], 1 + jnp.sum(x[1:] ** 2 + 10 * (1 - jnp.cos(4 * jnp.pi * x[1:]))), _convex)


def _zdt6(x: Array) -> Array:
    f1 = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * jnp.pi * x[0]) ** 6
    return _pair(f1, 1 + 9 * jnp.mean(x[1:]) ** 0.25, _concave)


def _zdt(
    fun: Callable[[Array], Array],
    n: int,
    f1: np.ndarray,
    f2: np.ndarray,
    rest: tuple[int, int] = (0, 1),
) -> Problem:
    """The problem whose front is the non-dominated part of the curve (`f1`, `f2`)."""
    n = checks.whole("n", n, 2, 10_000_000)
    lower, upper = (
        np.append(first, np.full(n - 1, others)) for first, others in zip((0, 1), rest, strict=True)
    )
    front = np.stack([f1, f2], axis=1)[f2 <= np.minimum.accumulate(f2)]
    return Problem(name=f"{fun.__name__[1:]}-{n}", fun=fun, space=Box(lower, upper), front=front)


_LINE = np.linspace(0, 1, 1001)


def zdt1(n: int = 30) -> Problem:
    """Two objectives with a convex front.

    >>> zdt1().front[250].tolist()
    [0.25, 0.5]
    """
    return _zdt(_zdt1, n, _LINE, 1 - _LINE**0.5)


def zdt2(n: int = 30) -> Problem:
    """Two objectives with a concave front.

    >>> zdt2().front[500].tolist()
    [0.5, 0.75]
    """
    return _zdt(_zdt2, n, _LINE, 1 - _LINE**2)


def zdt3(n: int = 30) -> Problem:
    """Two objectives with a front in five pieces.

    >>> int(np.sum(np.diff(zdt3().front[:, 0]) > 0.01))
    4
    """
    f1 = np.linspace(0, 1, 4001)
    return _zdt(_zdt3, n, f1, 1 - f1**0.5 - f1 * np.sin(10 * np.pi * f1))


def zdt4(n: int = 10) -> Problem:
    """`zdt1`'s front behind very many local ones.

    >>> zdt4(2).space.lower.tolist()
    [0.0, -5.0]
    """
    return _zdt(_zdt4, n, _LINE, 1 - _LINE**0.5, rest=(-5, 5))


def zdt6(n: int = 10) -> Problem:
    """A concave front that points approach sparsely and unevenly.

    >>> round(float(zdt6().front[0, 0]), 4)
    0.2808
    """
    f1 = np.linspace(0.2807753191, 1, 1001)
    return _zdt(_zdt6, n, f1, 1 - f1**2)


def _products(kept: Array, turned: Array) -> Array:
    """Objective i is the product of all but the last i of `kept`, times the next of `turned`."""
    one = jnp.ones(1, kept.dtype)
    return (jnp.concatenate([one, jnp.cumprod(kept)]) * jnp.concatenate([turned, one]))[::-1]


def _rugged(off: Array) -> Array:
    return 100 * jnp.sum(off**2 + (1 - jnp.cos(20 * jnp.pi * off)))


def _on_sphere(place: Array, g: Array) -> Array:
    angle = place * (jnp.pi / 2)
    return (1 + g) * _products(jnp.cos(angle), jnp.sin(angle))


def _dtlz1(place: Array, off: Array) -> Array:
    return (1 + _rugged(off)) / 2 * _products(place, 1 - place)


def _dtlz2(place: Array, off: Array) -> Array:
    return _on_sphere(place, jnp.sum(off**2))


def _dtlz3(place: Array, off: Array) -> Array:
    return _on_sphere(place, _rugged(off))


def _dtlz4(place: Array, off: Array) -> Array:
    return _dtlz2(place**100, off)


def _in_units(fun: Shape, objectives: int, units: np.ndarray | None, x: Array) -> Array:
    values = fun(x[: objectives - 1], x[objectives - 1 :] - 0.5)
    return values if units is None else values * jnp.asarray(units, values.dtype)


def _dtlz(fun: Shape, n: int, objectives: int, scale: float, norm: int, radius: float) -> Problem:
    """The problem whose front is where the objectives' `norm` is `radius`."""
    objectives = checks.whole("objectives", objectives, 2, 50)
    n = checks.whole("n", n, objectives, 10_000_000)
    units = checks.real("scale", scale, 1e-3, 1e3) ** np.arange(objectives)
    # An even lattice of a thousand or more points on the simplex, by stars and bars.
    slots = next(s for s in itertools.count(objectives) if math.comb(s, objectives - 1) >= 1000)
    bars = np.array(list(itertools.combinations(range(slots), objectives - 1)))
    lattice = np.diff(bars, prepend=-1, append=slots) - 1.0
    return Problem(
        name=f"{fun.__name__[1:]}-{n}" + " scaled" * (scale != 1),
        fun=functools.partial(_in_units, fun, objectives, None if scale == 1 else units),
        space=Box(0, 1, shape=n),
        front=units * radius * lattice / np.linalg.norm(lattice, norm, axis=1, keepdims=True),
    )


def dtlz1(n: int = 7, *, objectives: int = 3, scale: float = 1.0) -> Problem:
    """A flat front, where the objectives sum to a half, behind very many local ones.

    In each DTLZ problem, objective i is multiplied by `scale` to the power i.

    >>> dtlz1().front.shape
    (1035, 3)
    """
    return _dtlz(_dtlz1, n, objectives, scale, 1, 0.5)


def dtlz2(n: int = 12, *, objectives: int = 3, scale: float = 1.0) -> Problem:
    """A front on the unit sphere.

    >>> dtlz2(objectives=5).front.shape[1]
    5
    """
    return _dtlz(_dtlz2, n, objectives, scale, 2, 1.0)


def dtlz3(n: int = 12, *, objectives: int = 3, scale: float = 1.0) -> Problem:
    """`dtlz2`'s front behind `dtlz1`'s local ones.

    >>> dtlz3(scale=10).front.max(axis=0).tolist()
    [1.0, 10.0, 100.0]
    """
    return _dtlz(_dtlz3, n, objectives, scale, 2, 1.0)


def dtlz4(n: int = 12, *, objectives: int = 3, scale: float = 1.0) -> Problem:
    """`dtlz2`, with most of the space crowded at one end of the front.

    >>> dtlz4().fun(jnp.full(12, 0.5)).round(3).tolist()
    [1.0, 0.0, 0.0]
    """
    return _dtlz(_dtlz4, n, objectives, scale, 2, 1.0)
