"""The three applied problems of Lozano et al. (2004)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.problems.base import Problem, on_cube

# Eshelman, Mathias and Schaffer's instance, one digit per coefficient. Its solution is all ones.
_ROWS = """5452954231 9711722669 3186974216 8373753995 9516342339
           1231766333 1578147848 9386347181 8285387275 2122987441"""
_MATRIX = np.array([[int(digit) for digit in row] for row in _ROWS.split()], float)


def _linear_system(x: Array) -> Array:
    # A product and a sum, not `@`: a matrix this small is slower in a library.
    left = jnp.sum(jnp.asarray(_MATRIX, x.dtype) * x[None], axis=1)
    return jnp.sum(jnp.abs(left - jnp.asarray(_MATRIX.sum(axis=1), x.dtype)))


def linear_system() -> Problem:
    """sum_i |sum_j a_ij x_j - b_i| for ten equations, on +-127.

    >>> float(linear_system().fun(jnp.zeros(10)))
    474.0
    """
    return on_cube(_linear_system, 10, -127, 127, at=1.0)


_T8 = np.array([1.0, 0, -32, 0, 160, 0, -256, 0, 128])


def _chebyshev(x: Array) -> Array:
    points = np.append(np.linspace(-1, 1, 101), [-1.2, 1.2])
    # T8 plus the difference from it, so that rounding cannot put T8 itself outside [-1, 1].
    t8 = np.cos(8 * np.arccos(points + 0j)).real
    values = jnp.zeros(len(points), x.dtype)
    for power in reversed(range(9)):
        values = values * jnp.asarray(points, x.dtype) + (x[power] - float(_T8[power]))
    within = values[:101] + jnp.asarray(t8[:101], x.dtype)
    outside = jnp.where(jnp.abs(within) > 1, (1 - within) ** 2, 0)
    return jnp.sum(outside) + jnp.sum(jnp.minimum(values[101:], 0) ** 2)


def chebyshev() -> Problem:
    """Find the nine coefficients of the Chebyshev polynomial T8, on +-512.

    A polynomial P pays (1 - P)^2 at each of 101 even points of [-1, 1] where |P| > 1, and its
    squared shortfall from T8 at each of +-1.2.

    >>> problem = chebyshev()
    >>> float(problem.fun(jnp.asarray(problem.x_optimum)))
    0.0
    """
    return on_cube(_chebyshev, 9, -512, 512, at=_T8)


_SOUND = np.array([1.0, 5.0, -1.5, 4.8, 2.0, 4.9])
_PHASE = np.arange(101) * 2 * np.pi / 100


def _wave(x: Array, phase: Array) -> Array:
    return x[0] * jnp.sin(
        x[1] * phase + x[2] * jnp.sin(x[3] * phase + x[4] * jnp.sin(x[5] * phase))
    )


def _fm_sound(x: Array) -> Array:
    phase = jnp.asarray(_PHASE, x.dtype)
    return jnp.sum((_wave(x, phase) - _wave(jnp.asarray(_SOUND, x.dtype), phase)) ** 2)


def fm_sound() -> Problem:
    """Match the six parameters of a frequency-modulated sound, on -6.4 to 6.35.

    >>> fm_sound().x_optimum.tolist()
    [1.0, 5.0, -1.5, 4.8, 2.0, 4.9]
    """
    return on_cube(_fm_sound, 6, -6.4, 6.35, at=_SOUND)
