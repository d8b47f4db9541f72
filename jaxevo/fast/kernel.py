"""Compiling a whole search into one native function, on CPU."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import source_info_util
from jax.extend.core import Jaxpr, JaxprEqn

from jaxevo.fast.fusion import unforeseeably_true
from jaxevo.fast.layouts import IN_TURN, by_layout, layout
from jaxevo.fast.programs import closed, equations
from jaxevo.types import PyTree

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
_AROUND_A_KERNEL = "custom_vmap_call", "xla_metadata_value"
WHOLE_SEARCH = "whole_search"  # the name of the engine's function, in a trace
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


def _fits_a_kernel(equation: JaxprEqn) -> bool:
    name, operands = equation.primitive.name, [cast(Array, each.aval) for each in equation.invars]
    if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
        operand = operands[0]
        return math.prod(operand.shape) < _LIBRARY_REDUCTION or operand.dtype.kind != "f"
    if name == "reduce":
        return len(equation.outvars) > 1  # libraries take only those with one result
    if name in ("scatter", "scatter-add"):
        return operands[1].ndim == 1  # XLA writes at one index as a slice
    if name == "dot_general":
        return all(each.ndim < 2 and each.size < _LIBRARY_REDUCTION for each in operands)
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
    def call(*args: PyTree) -> T:
        flat_function, flat, jaxpr = closed(function, *args)
        if not (_KERNELS_TESTED and all(map(_fits_a_kernel, equations(jaxpr)))):
            return flat_function(flat) if otherwise is None else otherwise(*args)
        mark = functools.partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.map(mark, jax.jit(_reading_all(flat_function, jaxpr))(flat))

    return call


def why_not_one_kernel(search: Callable[[], object]) -> list[str]:
    """What keeps a search on CPU from being one native function; empty if nothing does.

    `search` makes a call of `minimize`, `maximize` or `argmin`, which is traced and not run. Each
    entry names an operation and the line that it comes from. A search with any still works, but
    each of its steps goes through XLA's runtime, which can be several times slower.

    >>> import jaxevo as je
    >>> space, call = je.Box(0, 1, shape=3), dict(key=0, max_evals=999, algorithm=je.GA())
    >>> why_not_one_kernel(lambda: je.minimize(jnp.sum, space, **call))
    []
    >>> why_not_one_kernel(lambda: je.minimize(jnp.median, space, **call))[0].split()[0]
    'sort'
    """
    if not callable(search):
        raise TypeError(
            f"search is a {type(search).__name__}; pass the call as lambda: je.minimize(...)."
        )
    with layout(IN_TURN):
        traced = jax.make_jaxpr(lambda: search())().jaxpr
    calls = [each for each in equations(traced) if each.params.get("name") == WHOLE_SEARCH]
    if not calls:
        raise ValueError("search made no search; pass one such as lambda: je.minimize(...).")
    inside = (each for call in calls for each in equations(call.params["jaxpr"].jaxpr))
    reasons = [
        f"{each.primitive.name} at {source_info_util.summarize(each.source_info) or 'no line'}"
        for each in inside
        if not _fits_a_kernel(each) and each.primitive.name not in _AROUND_A_KERNEL
    ]
    if not _KERNELS_TESTED:
        reasons.append(f"JAX {jax.__version__} is newer than those that the kernel is tested on")
    return list(dict.fromkeys(reasons))


def _reading_all(
    function: Callable[[list[Array]], PyTree], jaxpr: Jaxpr
) -> Callable[[list[Array]], PyTree]:
    """`function`, seeming to read every input: JAX 0.10 aborts on a kernel that ignores one."""

    outputs = [cast(Array, each.aval) for each in jaxpr.outvars]

    def call(flat: list[Array]) -> PyTree:
        def never() -> list[Array]:
            firsts = [_plain(leaf).ravel()[0] != 0 for leaf in flat if leaf.size]
            seen = functools.reduce(jnp.logical_xor, firsts)
            return [jnp.full(each.shape, seen, each.dtype) for each in outputs]

        def always() -> list[Array]:
            inputs = [leaf if leaf.size else jnp.zeros_like(leaf) for leaf in flat]
            leaves, trees[0] = jax.tree.flatten(function(inputs))
            return leaves

        trees: list[PyTree] = [None]
        leaves = lax.cond(unforeseeably_true(), always, never)
        return trees[0].unflatten(leaves)

    return call


def _plain(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf
