"""Compiling a whole search into one native function, on CPU."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxevo.fast.fusion import unforeseeably_true
from jaxevo.fast.layouts import by_layout
from jaxevo.fast.programs import closed, equations

T = TypeVar("T")


# What XLA can emit inside one kernel on every supported version. Sorts, most scatters,
# matrix products, callbacks and large reductions go to its runtime libraries instead.
_KERNEL_PRIMITIVES = frozenset(
    """
    abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp closed_call clz concatenate cond convert_element_type copy cos cosh cummax
    cummin cumprod cumsum custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice
    eq erf exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p
    logistic lt lt_to max min mul mulhi ne neg nextafter not optimization_barrier or pad
    platform_index population_count pow random_bits random_fold_in random_seed random_split
    random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh tile transpose unstack while xor erf_inv
    """.split()  # noqa: SIM905
)
_LIBRARY_REDUCTION = 4096  # elements from which XLA hands a reduction to a library
_KERNELS_TESTED = jax.__version_info__ < (0, 13)


def sums_by_row(function: Callable[[Array], Array], x: Array) -> Array:
    """The sum of each row of the elementwise `function(x)`, in a form that fits a `kernel`."""

    def at_once() -> Array:
        return jnp.sum(jax.vmap(function)(x), axis=1)

    def in_turn() -> Array:
        return lax.map(lambda row: jnp.sum(function(row)), x)

    too_large = x.size >= _LIBRARY_REDUCTION > x.shape[1]
    return by_layout(in_turn=in_turn, side_by_side=at_once) if too_large else at_once()


def _fits_a_kernel(equation: Any) -> bool:
    name = equation.primitive.name
    if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
        operand = equation.invars[0].aval
        return math.prod(operand.shape) < _LIBRARY_REDUCTION or operand.dtype.kind != "f"
    if name == "reduce":
        return len(equation.outvars) > 1  # libraries take only those with one result
    if name in ("scatter", "scatter-add"):
        return equation.invars[1].aval.ndim == 1  # XLA writes at one index as a slice
    if name == "dot_general":
        return all(v.aval.ndim < 2 and v.aval.size < _LIBRARY_REDUCTION for v in equation.invars)
    return name in _KERNEL_PRIMITIVES


def kernel(
    function: Callable[..., T], otherwise: Callable[..., T] | None = None
) -> Callable[..., T]:
    """Compile `function`, loops and branches included, into one native function on CPU.

    XLA's CPU runtime dispatches each fused operation separately, which costs more than a
    small operation itself. The attributes set here are those XLA gives to the tiny loops it
    compiles whole. If `function` holds anything that a kernel cannot, `otherwise` (by default
    `function`) runs in the ordinary way. The result must not be vmapped or differentiated.
    """

    @functools.wraps(function)
    def call(*args: Any) -> T:
        flat_function, flat, jaxpr = closed(function, *args)
        if not (_KERNELS_TESTED and all(map(_fits_a_kernel, equations(jaxpr)))):
            return flat_function(flat) if otherwise is None else otherwise(*args)
        mark = functools.partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.map(mark, jax.jit(_reading_all(flat_function, jaxpr))(flat))

    return call


def _reading_all(function: Callable[..., Any], jaxpr: Any) -> Callable[..., Any]:
    """`function`, seeming to read every input: JAX 0.10 aborts on a kernel that ignores one."""

    def call(flat: list[Any]) -> Any:
        def never() -> Any:
            firsts = [_plain(leaf).ravel()[0] != 0 for leaf in flat if leaf.size]
            seen = functools.reduce(jnp.logical_xor, firsts)
            return [jnp.full(var.aval.shape, seen, var.aval.dtype) for var in jaxpr.outvars]

        def always() -> Any:
            inputs = [leaf if leaf.size else jnp.zeros_like(leaf) for leaf in flat]
            leaves, trees[0] = jax.tree.flatten(function(inputs))
            return leaves

        trees: list[Any] = [None]
        leaves = lax.cond(unforeseeably_true(), always, never)
        return trees[0].unflatten(leaves)

    return call


def _plain(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf
