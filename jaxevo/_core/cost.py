"""How one float orders feasible and infeasible points, so that algorithms need only compare.

Infeasible points take the top sixteenth of the positive floats, in order of violation. Those
lie above 2.5e33 in float32 and 2.6e269 in float64, and the violation loses its last four bits.

The derivative of such a cost would overflow, so it is counted in units of `infeasible_floor`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxevo._core.stated_slopes import with_slope


def infeasible_floor(dtype: DTypeLike) -> float:
    """The least cost of an infeasible point."""
    exponents = np.finfo(np.dtype(dtype)).maxexp
    return 2.0 ** (exponents - 1 - exponents // 8)


def _floor_bits(dtype: np.dtype) -> np.ndarray:
    """`infeasible_floor`, read as an integer of the same width."""
    return np.array(infeasible_floor(dtype), dtype).view(f"int{8 * dtype.itemsize}")


def infeasible_cost(violation: Array) -> Array:
    """The cost of a positive violation. Positive floats are ordered as their bits are."""
    floor = _floor_bits(violation.dtype)
    bits = lax.bitcast_convert_type(violation, floor.dtype)
    cost = lax.bitcast_convert_type(floor + (bits >> 4), violation.dtype)
    return with_slope(cost, violation, _slope)


def _slope(tangent: Array, cost: Array, violation: Array) -> Array:
    """Between powers of two it is linear: 16 steps of the violation make one of the cost."""
    step = _power_below(cost) / infeasible_floor(cost.dtype) / 16
    return tangent / _power_below(violation) * step


def _power_below(x: Array) -> Array:
    """The greatest power of two that is at most `x`; for a subnormal or 0, infinity."""
    exponent = np.array(np.inf, x.dtype).view(_floor_bits(x.dtype).dtype)
    bits = lax.bitcast_convert_type(x, exponent.dtype) & exponent
    return lax.bitcast_convert_type(jnp.where(bits == 0, exponent, bits), x.dtype)


def moving_as_share(cost: Array, whole: Array) -> Array:
    """A number that is of use only for its derivative: that of `cost` over a fixed `whole`."""
    floor = np.array(infeasible_floor(cost.dtype), cost.dtype)
    return cost * lax.stop_gradient(jnp.where(cost < floor, 1, floor) / whole)


def violation_in(cost: Array) -> Array:
    """The inverse of `infeasible_cost`, but for the lost bits."""
    floor = _floor_bits(cost.dtype)
    bits = (lax.bitcast_convert_type(cost, floor.dtype) - floor) << 4
    return lax.bitcast_convert_type(bits, cost.dtype)
