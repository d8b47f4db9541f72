"""The logarithm and the exponential for the powers in operators, within two units of rounding.

XLA's own spend two thirds of their instructions on zeros, infinities and NaN, which an operator
can rule out. Only float32 has a series here; float64 takes XLA's.
"""

import functools
import math
import statistics
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.jax_internals import VERSION
from jaxevo._core.stated_slopes import in_place_of, with_slope
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.indexing import at_set_bits
from jaxevo.fast.layouts import by_layout

_LOGS_ONE_BY_ONE = VERSION < (0, 12)  # in float64, by calls to the C library
_MANTISSA = 23  # bits
_ROOT_HALF = np.float32(math.sqrt(0.5)).view(np.int32)
_ROUNDER = np.float32(1.5 * 2**_MANTISSA)  # adding it leaves a number's nearest whole in the bits
_LOG_2_HIGH = 0.693359375  # so short that its multiples are exact
_MIDDLE = 0.28  # of the variable in `normal_quantile`, whose powers then stay small


def _series(x: Array, coefficients: Sequence[float]) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log(x: Array) -> Array:
    """For finite `x` of at least 1e-37."""
    if x.dtype != np.float32:
        return jnp.log(x)
    # x = m 2^e with m near 1, and log m = 2 artanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, np.int32)
    e = (bits - _ROOT_HALF) >> _MANTISSA
    m = lax.bitcast_convert_type(bits - (e << _MANTISSA), np.float32)
    s = (m - 1) / (m + 1)
    whole, terms = e.astype(np.float32), [2 / k for k in (1, 3, 5, 7, 9)]
    return with_slope(whole * math.log(2) + s * _series(s * s, terms), x, _slope_of_log)


def _slope_of_log(tangent: Array, value: Array, x: Array) -> Array:
    return tangent / x


def log_where(wanted: Array, x: Array) -> Array:
    """`log(x)` where it is `wanted`. Elsewhere it is that or 0, whichever costs less."""
    return in_place_of(_plain_logs, _cheapest_logs, wanted, x)


def _plain_logs(wanted: Array, x: Array) -> Array:
    return jnp.log(jnp.where(wanted, x, 1))


def _cheapest_logs(wanted: Array, x: Array) -> Array:
    if x.dtype == np.float32:
        return log(x)
    if not _LOGS_ONE_BY_ONE:
        return compute_once(log(compute_once(x)))  # as in `stored_exp`
    return by_layout(in_turn=lambda: _wanted_logs(wanted, x), side_by_side=lambda: log(x))


@jax.custom_batching.custom_vmap
def _wanted_logs(wanted: Array, x: Array) -> Array:
    return at_set_bits(jnp.log, wanted.ravel(), x.ravel()).reshape(x.shape)


@_wanted_logs.def_vmap
def _all_logs(size: int, batched: list[bool], wanted: Array, x: Array) -> tuple[Array, bool]:
    return jnp.log(x), batched[1]


def exp(x: Array) -> Array:
    """For `x` within +-85."""
    if x.dtype != np.float32:
        return jnp.exp(x)
    # x = e log 2 + r with r near 0, so exp x = 2^e exp r.
    e = lax.bitcast_convert_type(x * (1 / math.log(2)) + _ROUNDER, np.int32) - _ROUNDER.view(
        np.int32
    )
    whole = e.astype(np.float32)
    r = lax.stop_gradient(x) - whole * _LOG_2_HIGH - whole * (math.log(2) - _LOG_2_HIGH)
    near_one = _series(r, [1 / math.factorial(k) for k in range(8)])
    bits = lax.bitcast_convert_type(near_one, np.int32) + (e << _MANTISSA)
    return with_slope(lax.bitcast_convert_type(bits, np.float32), x, _slope_of_exp)


def _slope_of_exp(tangent: Array, value: Array, x: Array) -> Array:
    return tangent * value


def stored_exp(x: Array) -> Array:
    """`exp` in a loop of its own. Fused with its neighbours, it would wait on its own results."""
    return compute_once(exp(compute_once(x)))


def small_power(wanted: Array, base: Array, exponent: float) -> Array:
    """`base ** exponent` where it is `wanted`, for a `base` up to 1, but at least e^-40."""

    def above_the_floor() -> Array:
        matters = wanted & (base > jnp.exp(-41 / exponent))
        return jnp.where(matters, log_where(matters, base) * exponent, -40)

    logs = by_layout(in_turn=above_the_floor, side_by_side=lambda: log(base) * exponent)
    return stored_exp(jnp.maximum(logs, -40))


def sine_and_cosine(x: Array) -> tuple[Array, Array]:
    """For `x` within +-pi / 2, to about 4e-6."""
    sine, cosine = (
        [(-1) ** k / math.factorial(2 * k + odd) for k in range(6 - odd)] for odd in (1, 0)
    )
    return x * _series(x * x, sine), _series(x * x, cosine)


@functools.cache
def _normal_series() -> list[float]:
    """z / (2u - 1), as a polynomial in the variable of `normal_quantile`."""

    def ratio(t: float) -> float:
        x = math.sqrt(-math.expm1(8 - (t + _MIDDLE) ** -2))
        return statistics.NormalDist().inv_cdf((1 + x) / 2) / x

    ends = [(8 + w) ** -0.5 - _MIDDLE for w in (-math.log(2.0**-22), 0)]
    fit = np.polynomial.Chebyshev.interpolate(np.vectorize(ratio), 11, ends)
    return np.real(fit.convert(kind=np.polynomial.Polynomial).coef).astype(float).tolist()


def normal_quantile(u: Array) -> Array:
    """For float32 `u` at least 2^-24 from 0 and 1, to about one part in a million.

    It is a series in log(4u(1 - u)), as XLA's erfinv is, but one piece serves the whole range.
    """
    t = lax.rsqrt(8 - log(4 * u * (1 - u))) - _MIDDLE
    return (2 * u - 1) * _series(t, _normal_series())
