"""Derivatives for values whose own operations would give a wrong one, or none.

A `custom_jvp` does not serve for those. When JAX 0.10 linearises a `scan`, it puts the function's
body in the rule's place. A second derivative then follows the body, and takes work on bits for a
constant, with no error. A primitive keeps its rule, and this one is lowered to nothing.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevo._core.jax_internals import Primitive, ad, batching, mlir
from jaxevo.types import PyTree

T = TypeVar("T")

#: Gives the value's tangent, element by element, from the input's tangent, the value and the input.
Slope = Callable[[Array, Array, Array], Array]


def with_slope(value: Array, x: Array, slope: Slope) -> Array:
    """`value` as an elementwise function of `x`, which has the same shape and dtype.

    JAX still traces the value's own derivative, and then discards it. Where that would fail or
    take long, compute the value from `stop_gradient(x)`.
    """
    return _with_slope.bind(value, x, slope=slope)


def moving_as(value: Array, other: Array) -> Array:
    """`value`, with the derivative of the `other`."""
    is_float = jnp.issubdtype(jnp.result_type(value), jnp.inexact)
    return with_slope(value, other, _unchanged) if is_float else value


def in_place_of(plain: Callable[..., T], fast: Callable[..., T], *inputs: PyTree) -> T:
    """`fast(*inputs)`, with the derivative of `plain`. XLA drops whatever is not used."""
    return jax.tree.map(moving_as, fast(*lax.stop_gradient(inputs)), plain(*inputs))


def _unchanged(tangent: Array, value: Array, x: Array) -> Array:
    return tangent


def _jvp(primals: Sequence[Array], tangents: Sequence[PyTree], *, slope: Slope) -> PyTree:
    (value, x), tangent = primals, tangents[1]
    value = with_slope(value, x, slope)
    return value, tangent if isinstance(tangent, ad.Zero) else slope(tangent, value, x)


def _batched(operands: Sequence[Array], axes: Sequence[int | None], *, slope: Slope) -> PyTree:
    if axes[0] == axes[1]:
        return _with_slope.bind(*operands, slope=slope), axes[0]
    return _with_slope.bind(*jax.vmap(lambda *both: both, tuple(axes))(*operands), slope=slope), 0


_with_slope = Primitive("with_slope")
_with_slope.def_impl(lambda value, x, *, slope: value)
_with_slope.def_abstract_eval(lambda value, x, *, slope: value)
mlir.register_lowering(_with_slope, lambda context, value, x, *, slope: [value])
ad.primitive_jvps[_with_slope] = _jvp
batching.primitive_batchers[_with_slope] = _batched
