"""Work on rows that may each hold millions of numbers, without storing more than the rows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast.control import repeat
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.indexing import take
from jaxevo.fast.layouts import by_layout

_PART = 2048


def sum_over_rows(term: Callable[[Array], Array], weights: Array, rows: Array) -> Array:
    """The sum of each row's elementwise `term`, times its weight."""

    def in_turn() -> Array:
        def add(i: Array, total: Array) -> Array:
            return total + take(weights, i) * term(take(rows, i))

        return repeat(jnp.int32(len(rows)), add, jnp.zeros_like(rows[0]), most=len(rows))

    weights = compute_once(weights)
    return by_layout(
        in_turn=in_turn,
        side_by_side=lambda: jnp.sum(weights[:, None] * jax.vmap(term)(rows), axis=0),
    )


def mirrored(step: Callable[[Array], Array], place: Callable[[Array], Array], count: int) -> Array:
    """`count` rows: `place(step(0))`, `place(-step(0))`, `place(step(1))`, and so on.

    In turn each step is made once. Side by side each row makes its own, so that none is stored
    and none passes between devices.
    """

    def in_turn() -> Array:
        def pair(number: Array) -> Array:
            own = compute_once(step(number))
            both = jnp.multiply(np.array([[1], [-1]], own.dtype), own[None])
            return jax.vmap(place)(both)

        pairs = lax.map(pair, lax.iota(np.int32, (count + 1) // 2))
        return pairs.reshape(2 * len(pairs), -1)[:count]

    def row(number: Array) -> Array:
        own = step(number // 2)
        return place(jnp.where(number % 2 == 0, own, -own))

    return by_layout(in_turn=in_turn, side_by_side=lambda: jax.vmap(row)(lax.iota(np.int32, count)))


def mean_of(row: Array) -> Array:
    """Of a vector. In turn a long one is summed in parts, which fit the kernel."""
    if len(row) <= _PART:
        return jnp.mean(row)

    def in_parts() -> Array:
        parts = jnp.pad(row, (0, -len(row) % _PART)).reshape(-1, _PART)
        return jnp.sum(
            sum_over_rows(lambda part: part, jnp.full(len(parts), 1 / len(row), row.dtype), parts)
        )

    return by_layout(in_turn=in_parts, side_by_side=lambda: jnp.mean(row))
