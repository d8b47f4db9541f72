"""Running sums, minima and maxima of a vector. On CPU, plain loops beat XLA's own windows."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._xla import once

Combine = Callable[[Array, Array], Array]
_RADIX = 4
_SHORT = 24  # up to here, one element at a time is quickest


def _neutral(combine: Combine, dtype: np.dtype) -> int:
    limits = np.iinfo(dtype)
    return limits.max if combine is jnp.minimum else limits.min if combine is jnp.maximum else 0


def _in_order(combine: Combine, values: Array, reverse: bool) -> Array:
    def step(so_far: Array, each: Array) -> tuple[Array, Array]:
        return (combine(so_far, each),) * 2

    end = values[-1 if reverse else 0]
    start = end if combine in (jnp.minimum, jnp.maximum) else jnp.zeros_like(end)
    return lax.scan(step, start, values, reverse=reverse)[1]


def _by_doubling(combine: Combine, values: Array, reverse: bool) -> Array:
    """Each pass widens every element's window fourfold (Hillis and Steele, 1986)."""
    count, passes = len(values), math.ceil(math.log(len(values), _RADIX))
    margin = (_RADIX - 1) * _RADIX ** (passes - 1)
    first = 0 if reverse else margin

    def widen(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        padded, window = carry
        starts = (first + (k if reverse else -k) * window for k in range(_RADIX))
        parts = (
            lax.dynamic_slice_in_dim(padded, start.astype(np.uint32), count) for start in starts
        )
        wider = once(functools.reduce(combine, parts))
        return lax.dynamic_update_slice_in_dim(padded, wider, first, 0), window * _RADIX

    # `jnp.pad` would test the index of every element.
    filler = jnp.full(count + margin, _neutral(combine, values.dtype), values.dtype)
    filler, values = once((filler, values))
    padded = lax.dynamic_update_slice_in_dim(filler, values, first, 0)
    padded, _ = lax.while_loop(lambda carry: carry[1] < count, widen, (padded, jnp.int32(1)))
    return padded[first : first + count]


@functools.partial(jax.jit, static_argnames=("combine", "reverse"))
def running(combine: Combine, values: Array, reverse: bool = False) -> Array:
    """`combine` is `jnp.minimum`, `jnp.maximum` or a sum."""
    # A float sum stays in order: only then does it never fall, and stay put at a zero.
    exact = jnp.issubdtype(values.dtype, jnp.integer)
    on_cpu = _by_doubling if exact and len(values) > _SHORT else _in_order
    return lax.platform_dependent(
        cpu=lambda: on_cpu(combine, values, reverse),
        default=lambda: lax.associative_scan(combine, values, reverse),
    )
