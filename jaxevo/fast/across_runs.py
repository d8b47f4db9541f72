"""Reading the rows of all runs' populations as if they were one array.

Under `vmap` an index is a pair of run and row. XLA spends a launch on making the pairs, and finds
them too costly to read along with other look-ups. A single number for both has neither fault.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from jaxevo._core.stated_slopes import in_place_of
from jaxevo.fast.fusion import compute_once, launch_once
from jaxevo.fast.indexing import take
from jaxevo.fast.layouts import by_layout

Take = Callable[[Array, Array], Array]


def _may_be_split(*arrays: Array) -> bool:
    """Runs that may lie on several devices stay apart, or each device would fetch them all."""
    return jax.device_count() > 1 or any(any(jax.typeof(each).sharding.spec) for each in arrays)


def _flat_take(with_numbers: Callable[[Array], Array]) -> Take:
    """`take`, whose single numbers go through `with_numbers`."""

    def of_all_runs(runs: int, mapped: list[bool], rows: Array, index: Array) -> tuple[Array, bool]:
        if not all(mapped) or _may_be_split(rows, index) or runs * rows.shape[1] >= 2**31:
            return jax.vmap(take, tuple(0 if each else None for each in mapped))(rows, index), True
        firsts = rows.shape[1] * lax.broadcasted_iota(np.int32, index.shape, 0)
        return take(lax.collapse(rows, 0, 2), with_numbers(firsts + index)), True

    batchable = jax.custom_batching.custom_vmap(take)
    batchable.def_vmap(of_all_runs)
    return jax.jit(lambda rows, index: in_place_of(take, batchable, rows, index))


_by_fused_numbers, _by_stored_numbers = _flat_take(lambda numbers: numbers), _flat_take(launch_once)


def take_each(array: Array, indices: Array) -> list[Array]:
    """`take` for each row of `indices`."""
    return by_layout(
        in_turn=lambda: list(take(array, indices)),
        side_by_side=lambda: [_by_fused_numbers(array, index) for index in indices],
    )


def take_in_passing(array: Array, index: Array) -> Array:
    """`take` for rows that a long computation goes on from: only the index is stored."""
    return by_layout(
        in_turn=lambda: take(array, compute_once(index)),
        side_by_side=lambda: _by_stored_numbers(array, index),
    )
