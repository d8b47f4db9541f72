"""The few places where jaxevo steers XLA's CPU compiler. None changes what is computed."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

T = TypeVar("T")

_OLD_COMPILER = jax.__version_info__ < (0, 12)


def closed(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any], Any]:
    """`function` over one flat list that includes what it closes over; the list; the jaxpr."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    held = len(traced.consts)

    def call(flat: list[Any]) -> Any:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, flat[:held], *flat[held:])
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call, [*traced.consts, *jax.tree.leaves(args)], traced.jaxpr


def _unforeseeably_true() -> Array:
    return lax.optimization_barrier(jnp.array(True))


@jax.custom_jvp
def _through_a_loop(tree: T) -> T:
    return when(~_unforeseeably_true(), functools.partial(jax.tree.map, jnp.zeros_like), tree)


_through_a_loop.defjvp(lambda primals, tangents: (_through_a_loop(*primals), *tangents))


@jax.jit
def once(tree: T) -> T:
    """Compute `tree` once and store it.

    XLA fuses an elementwise producer into each of its consumers, so it would run the random
    generator or a whole crossover again for every use. JAX 0.10 drops `optimization_barrier`
    before it fuses on CPU, but nothing is fused through a loop, even one that never turns.
    """
    on_cpu = _through_a_loop if _OLD_COMPILER else lax.optimization_barrier
    return lax.platform_dependent(tree, cpu=on_cpu, default=lambda tree: tree)


@jax.jit
def once_together(*words: Array) -> Sequence[Array]:
    """`once` for unsigned arrays of one shape, in a single loop that shares their common work.

    XLA gives each array a loop of its own, except for the results of one reduction. So this is
    the maximum of two copies of each.
    """

    def as_a_reduction() -> Sequence[Array]:
        twice = [jnp.broadcast_to(each[..., None], (*each.shape, 2)) for each in words]
        zeros = [np.zeros((), each.dtype) for each in words]
        return lax.reduce(twice, zeros, functools.partial(jax.tree.map, lax.max), [words[0].ndim])

    return once(lax.platform_dependent(cpu=as_a_reduction, default=lambda: list(words)))


@jax.jit
def put(array: Array, index: Array, values: Array) -> Array:
    """`array.at[index].set(values)` for indices in range, in a form that fits a `kernel`."""

    def one_by_one() -> Array:
        def write(array: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            return put_row(array, *item), None

        return lax.scan(write, array, (index.astype(np.uint32), values))[0]

    return lax.platform_dependent(cpu=one_by_one, default=lambda: array.at[index].set(values))


@jax.jit
def add_at(array: Array, index: Array, values: Array) -> Array:
    """`array.at[index].add(values)`, likewise."""

    def one_by_one() -> Array:
        def add(array: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            return put_row(array, item[0], take(array, item[0]) + item[1]), None

        return lax.scan(add, array, once((index.astype(np.uint32), values)))[0]

    return lax.platform_dependent(cpu=one_by_one, default=lambda: array.at[index].add(values))


def when(condition: Array, update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` if `condition` holds. A loop updates in place, where a branch would copy."""
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (condition, tree),
    )[1]


def replace_if(condition: Array, new: T, old: T) -> T:
    """`choose` for one condition that is seldom true: `old` then costs nothing to keep."""
    return when(condition, lambda _: new, old)


@jax.jit
def choose(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` over two pytrees, with `condition` along their leading axes."""

    def where(a: Array, b: Array) -> Array:
        spare = (1,) * (jnp.ndim(a) - jnp.ndim(condition))
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + spare), a, b)

    return jax.tree.map(where, yes, no)


def put_row(tree: T, index: Array, row: T) -> T:
    """`leaf.at[index].set(...)` of each leaf, for one index in range, without a scatter."""
    write = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda leaf, part: write(leaf, part, index, 0), tree, row)


@jax.jit
def take(tree: T, index: Any) -> T:
    """`leaf[index]` of each leaf, for indices in range, without the bounds handling."""
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda leaf: leaf.at[index].get(**options), tree)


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
    return lax.platform_dependent(cpu=in_turn, default=at_once) if too_large else at_once()


def _equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation that a CPU would run, inner ones included."""
    for equation in jaxpr.eqns:
        yield equation
        inner = list(jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            inner = [inner[next(i for i, p in enumerate(platforms) if p is None or "cpu" in p)]]
        for each in inner:
            yield from _equations(each)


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
        if not (_KERNELS_TESTED and all(map(_fits_a_kernel, _equations(jaxpr)))):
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
        leaves = lax.cond(_unforeseeably_true(), always, never)
        return trees[0].unflatten(leaves)

    return call


def _plain(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf
