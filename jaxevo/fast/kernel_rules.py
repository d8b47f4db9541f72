"""What is expected to compile inside the CPU's one kernel. All else takes the ordinary route."""

import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.jax_internals import VERSION, JaxprEqn, late_operation, name_of
from jaxevo.fast.layouts import by_layout

JAX_IS_TESTED = VERSION < (0, 13)

# What XLA can emit inside one kernel on every supported version. Sorts, most scatters,
# matrix products, callbacks and large reductions go to its runtime libraries instead.
_KERNEL_PRIMITIVES = frozenset(
    """
    abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp closed_call clz concatenate cond convert_element_type copy cos cosh cummax
    cummin cumprod cumsum custom_jvp_call custom_vjp_call custom_vmap_call div
    dynamic_slice dynamic_update_slice
    eq erf exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p
    logistic lt lt_to max min mul mulhi ne neg nextafter not optimization_barrier or pad
    platform_index population_count pow random_bits random_fold_in random_seed random_split
    random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh tile transpose unstack while with_slope xor erf_inv
    """.split()  # noqa: SIM905
)
# XLA widens narrower floats in fusions of a kind that a kernel cannot hold.
_KERNEL_DTYPES = frozenset(
    map(np.dtype, "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64".split())  # noqa: SIM905
)
_LIBRARY_REDUCTION = 4096  # elements from which XLA hands a reduction to a library


def _is_plain(dtype: np.dtype) -> bool:
    return dtype in _KERNEL_DTYPES or jnp.issubdtype(dtype, jax.dtypes.prng_key)


def odd_dtype(equation: JaxprEqn) -> np.dtype | None:
    """One that the equation reads or makes, and that a kernel may not hold."""
    dtypes = (getattr(each.aval, "dtype", None) for each in (*equation.invars, *equation.outvars))
    return next((each for each in dtypes if each is not None and not _is_plain(each)), None)


def fits_a_kernel(equation: JaxprEqn) -> bool:
    name, operands = name_of(equation), [cast(Array, each.aval) for each in equation.invars]
    if odd_dtype(equation) is not None:
        return False
    if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
        operand = operands[0]
        is_for_a_library = operand.dtype.kind == "f" or operand.dtype in (np.int8, np.uint8)
        return math.prod(operand.shape) < _LIBRARY_REDUCTION or not is_for_a_library
    if name == "reduce":
        return len(equation.outvars) > 1  # libraries take only those with one result
    if name in ("scatter", "scatter-add"):
        return operands[1].ndim == 1  # XLA writes at one index as a slice
    if name == "dot_general":
        return all(each.ndim < 2 and each.size < _LIBRARY_REDUCTION for each in operands)
    if name == "SearchSorted":  # as in `jnp.interp`; its other methods sort or sum
        return late_operation(equation).method in ("scan", "scan_unrolled")
    return name in _KERNEL_PRIMITIVES


def sums_by_row(function: Callable[[Array], Array], x: Array) -> Array:
    """The sum of each row of the elementwise `function(x)`, in a form that fits a `kernel`."""

    def at_once() -> Array:
        return jnp.sum(jax.vmap(function)(x), axis=1)

    def in_turn() -> Array:
        return lax.map(lambda row: jnp.sum(function(row)), x)

    too_large = x.size >= _LIBRARY_REDUCTION > x.shape[1]
    return by_layout(in_turn=in_turn, side_by_side=at_once) if too_large else at_once()
