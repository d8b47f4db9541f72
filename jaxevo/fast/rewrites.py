"""Small matrix products and sorts in the user's objective, as loops that fit the CPU's kernel.

One such operation would send every step through XLA's runtime. That is nothing beside a step of
a hundred points, but most of the time of a step of one or ten.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.jax_internals import Jaxpr, JaxprEqn, bare, kind_of
from jaxevo.fast.kernel_rules import fits_a_kernel, odd_dtype
from jaxevo.fast.prices import operation_count
from jaxevo.fast.programs import equations
from jaxevo.fast.ranking import sortable
from jaxevo.fast.replay import substituted

_LARGEST_PRODUCT = 2**15  # multiplications; beyond, a library is faster even with the runtime
_LONGEST_SORT = 128


def _product(equation: JaxprEqn, a: Array, b: Array) -> list[Array]:
    """A sum of outer products, one for each index that is summed over."""
    summed, batch = equation.params["dimension_numbers"]
    out: Any = equation.outvars[0].aval

    def by_term(array: Array, side: int) -> Array:
        own = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batch[side])]
        groups = summed[side], batch[side], own
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return total + term[0][:, :, None] * term[1][:, None, :], None

    a, b = by_term(a, 0).astype(out.dtype), by_term(b, 1).astype(out.dtype)
    zeros = jnp.zeros((*a.shape[1:], b.shape[2]), out.dtype)
    return [lax.scan(add, zeros, (a, b), unroll=4)[0].reshape(out.shape)]


def _sort(equation: JaxprEqn, *operands: Array) -> list[Array]:
    """Each key's place is the count of those ahead of it. As in XLA's sort, NaN comes last."""
    axis = equation.params["dimension"]
    arrays = [jnp.moveaxis(each, axis, 0) for each in operands]
    keys = sortable(values := lax.stop_gradient(arrays[0]))
    keys = jnp.where(values != values, np.iinfo(keys.dtype).max, keys)
    index = lax.broadcasted_iota(np.int32, keys.shape, 0)

    def count(places: Array, other: tuple[Array, Array]) -> tuple[Array, None]:
        key, at = other[0][None], other[1][None]
        return places + jnp.where(at < index, key <= keys, key < keys).astype(np.int32), None

    def put(out: list[Array], item: tuple[Array, list[Array]]) -> tuple[list[Array], None]:
        is_there = item[0][None] == index
        return [
            jnp.where(is_there, a[None], old) for a, old in zip(item[1], out, strict=True)
        ], None

    places = lax.scan(count, jnp.zeros_like(index), (keys, index))[0]
    return [jnp.moveaxis(each, 0, axis) for each in lax.scan(put, arrays, (places, arrays))[0]]


def _rewrite_of(whole: Jaxpr, equation: JaxprEqn) -> Callable[..., list[Array]] | None:
    name, kinds = equation.primitive.name, list(map(kind_of, equation.invars))
    if name not in ("dot_general", "sort") or odd_dtype(equation) is not None:
        return None
    if any(kind.size == 0 or kind.dtype == bool for kind in kinds):
        return None
    if name == "sort":
        is_short = kinds[0].shape[equation.params["dimension"]] <= _LONGEST_SORT
        return _sort if is_short and equation.params["num_keys"] == 1 else None
    return _product if operation_count(whole.replace(eqns=[equation])) <= _LARGEST_PRODUCT else None


def _rewritten(jaxpr: Jaxpr, inputs: list[Array]) -> list[Array]:
    def as_a_loop(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        rewrite = _rewrite_of(jaxpr, equation)
        return None if rewrite is None else rewrite(equation, *map(jnp.asarray, operands))

    return substituted(as_a_loop, jaxpr, inputs)


def _fits_when_rewritten(jaxpr: Jaxpr) -> bool:
    def fits(equation: JaxprEqn) -> bool:
        if equation.primitive.name == "jit":
            return _fits_when_rewritten(bare(equation.params["jaxpr"]))
        as_it_is = equations(jaxpr.replace(eqns=[equation]))
        return _rewrite_of(jaxpr, equation) is not None or all(map(fits_a_kernel, as_it_is))

    return all(map(fits, jaxpr.eqns))


def for_the_kernel(jaxpr: Jaxpr, constants: list[Array]) -> Callable[..., list[Array]] | None:
    """`jaxpr` as a function with such loops, if it needs them and then fits a kernel."""
    if all(map(fits_a_kernel, equations(jaxpr))) or not _fits_when_rewritten(jaxpr):
        return None
    return lambda *inputs: _rewritten(jaxpr, [*constants, *inputs])
