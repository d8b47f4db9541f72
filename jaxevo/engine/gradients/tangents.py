"""Two primitives that say what a value's derivative is."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevo._core.context import full_precision, own_settings
from jaxevo._core.jax_internals import Primitive, ad, batching, mlir, without_shard_types
from jaxevo.types import PyTree

#: Gives a tangent from the inputs and their moves, among which None stands for no move at all.
Rule = Callable[[PyTree, PyTree], Array]


def with_tangent(value: Array, inputs: PyTree, rule: Rule) -> Array:
    """`value` as a function of `inputs`, whose derivative `rule` gives. It closes over no array.

    It is a primitive for the reason that `_core/stated_slopes.py` gives. Its rule need not be
    elementwise, and is traced only when that order is asked for.
    """
    leaves, tree = jax.tree.flatten(inputs)

    def flat_rule(leaves: list[Array], moves: list[Array | None]) -> Array:
        return rule(jax.tree.unflatten(tree, leaves), jax.tree.unflatten(tree, moves))

    return _with_tangent.bind(lax.stop_gradient(value), *leaves, rule=flat_rule)


def _jvp(primals: Sequence[Array], tangents: Sequence[PyTree], *, rule: Rule) -> PyTree:
    value = _with_tangent.bind(*primals, rule=rule)
    moves = [
        None if isinstance(move, ad.Zero) or jnp.result_type(move) == jax.dtypes.float0 else move
        for move in tangents[1:]
    ]
    if all(move is None for move in moves):
        return value, jnp.zeros_like(value)
    with own_settings(), full_precision(), without_shard_types():  # the call itself has returned
        return value, rule(list(primals[1:]), moves).astype(value.dtype)


def _batched(operands: Sequence[Array], axes: Sequence[int | None], *, rule: Rule) -> PyTree:
    value = jax.vmap(lambda value, *_: value, tuple(axes))(*operands)

    def for_each(inputs: list[Array], moves: list[Array | None]) -> Array:
        return jax.vmap(rule, (list(axes[1:]),) * 2, axis_size=len(value))(inputs, moves)

    return _with_tangent.bind(value, *operands[1:], rule=for_each), 0


_with_tangent = Primitive("with_tangent")
_with_tangent.def_impl(lambda value, *inputs, rule: value)
_with_tangent.def_abstract_eval(lambda value, *inputs, rule: value)
mlir.register_lowering(_with_tangent, lambda context, value, *inputs, rule: [value])
ad.primitive_jvps[_with_tangent] = _jvp
batching.primitive_batchers[_with_tangent] = _batched


def unknown_tangent(moves: PyTree, is_unknown: Array, like: Array) -> Array:
    """NaN if it `is_unknown` and any of `moves` is not zero, and zero otherwise.

    Reverse mode likewise gives NaN only for a cotangent that is not zero. A product with NaN would
    also spoil the gradient of a loss that does not use this value.
    """
    total = sum(jnp.sum(_nan_unless_zero.bind(move)).real for move in jax.tree.leaves(moves))
    spread = _nan_unless_zero.bind(jnp.broadcast_to(total, like.shape).astype(like.dtype))
    return jnp.where(is_unknown, spread, 0)


def _nan_where_not_zero(move: Array) -> Array:
    return jnp.where(move == 0, move, jnp.nan)


_nan_unless_zero = Primitive("nan_unless_zero")
_nan_unless_zero.def_impl(_nan_where_not_zero)
_nan_unless_zero.def_abstract_eval(lambda move: move)
mlir.register_lowering(_nan_unless_zero, mlir.lower_fun(_nan_where_not_zero, False))
ad.deflinear2(_nan_unless_zero, lambda cotangent, move: [_nan_unless_zero.bind(cotangent)])
batching.defvectorized(_nan_unless_zero)
