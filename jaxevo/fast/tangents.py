"""Identities that change only a derivative."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxevo._core.jax_internals import Primitive, ad, batching, mlir

T = TypeVar("T")


@jax.custom_jvp
def moving_as(value: Array, other: Array) -> Array:
    """`value`, with the derivative of the `other`."""
    return value


moving_as.defjvp(lambda primals, tangents: (moving_as(*primals), tangents[1]))


def _zero_for_nan(cotangent: Array) -> Array:
    return jnp.where(jnp.isnan(cotangent), 0, cotangent)


# The identity, but for its transpose. A `custom_vjp` would rule out forward mode.
_shield = Primitive("shield")
_shield.def_impl(lambda tangent: tangent)
_shield.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_shield, lambda context, tangent: [tangent])
batching.defvectorized(_shield)
ad.deflinear2(_shield, lambda cotangent, tangent: [_zero_for_nan(cotangent)])


@jax.custom_jvp
def _shielded(leaf: Array) -> Array:
    return leaf


_shielded.defjvp(lambda primals, tangents: (_shielded(*primals), _shield.bind(*tangents)))


def shielded(points: T) -> T:
    """`points` for an objective, through which reverse mode brings back 0 in place of NaN.

    A point whose value is NaN is never used. Yet the objective multiplies that cotangent of 0 by
    its own slope there, as `sqrt` does below 0, and the NaN would spread to every setting.
    """
    return jax.tree.map(
        lambda leaf: _shielded(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, points
    )
