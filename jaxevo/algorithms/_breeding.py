"""Steps that algorithms share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import ops, random
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.indexing import take
from jaxevo.ops._common import checked, cross
from jaxevo.spaces import Bits


def mutate(mutation: Any, key: Array, x: Array, genes: Any, rate: Any) -> Array:
    """`x` mutated at `rate` per gene, by default 1/n."""
    rate = 1 / genes.size if rate is None else rate
    return checked(f"mutation={mutation!r}", mutation(key, x, genes, rate), x)


def couples(selection: Any, key: Array, cost: Array, count: int) -> Array:
    """The indices of `count` couples, of shape (2, `count`), the better parent first."""
    chosen = selection(key, cost, 2 * count)
    chosen = checked(f"selection={selection!r}", chosen, np.empty(2 * count, np.int32))  # type: ignore[arg-type]
    return better_first(cost, *chosen.reshape(count, 2).T)


def better_first(cost: Array, a: Array, b: Array) -> Array:
    """The indices `a` and `b` stacked, the better of each couple first."""
    a, b = (jnp.clip(index, 0, len(cost) - 1).astype(np.int32) for index in (a, b))
    swap = take(cost, b) < take(cost, a)
    return compute_once(jnp.stack([jnp.where(swap, b, a), jnp.where(swap, a, b)]))


def brood(crossover: Any, key: Array, parents: Any, genes: Any, rate: Any) -> Array:
    """Children of `parents`, two arrays of a row a couple: crossed at `rate`, or copies."""
    coin_key, cross_key = random.split(key)
    crossed = random.uniform(coin_key, (len(parents[0]), 1), np.float32) < jnp.float32(rate)
    c, d = cross(crossover, cross_key, parents[0], parents[1], genes)
    return jnp.concatenate([jnp.where(crossed, c, parents[0]), jnp.where(crossed, d, parents[1])])


def offspring(
    settings: Any, crossover: Any, mutation: Any, key: Array, genes: Any, x: Array, cost: Array
) -> Array:
    """As many children as there are members `x`, by the `settings`' selection and rates."""
    select_key, cross_key, mutate_key = random.split(key, 3)
    parents = take(x, couples(settings.selection, select_key, cost, (len(x) + 1) // 2))
    children = compute_once(brood(crossover, cross_key, parents, genes, settings.crossover_rate))
    return mutate(mutation, mutate_key, children[: len(x)], genes, settings.mutation_rate)


def everyone(x: Array) -> Any:
    """The mask that asks for every row of `x`. It is a NumPy array, so the engine can see that."""
    return np.ones(len(x), bool)


def alone(point: Array, slots: int) -> tuple[Array, Array]:
    """A batch, and its mask, that asks for `point` only."""
    return jnp.broadcast_to(point, (slots, len(point))), jnp.arange(slots) == 0


def usual_operators(
    genes: Any, crossover: Any, mutation: Any, sbx: Any = ops.sbx
) -> tuple[Any, Any]:
    """`crossover` and `mutation`, with None replaced by the usual one for bits or reals."""
    if isinstance(genes, Bits):
        return crossover or ops.uniform_crossover, mutation or ops.bit_flip
    return crossover or sbx, mutation or ops.polynomial_mutation


def check_elites(elites: int, population: int) -> None:
    if elites >= population:
        raise ValueError(
            f"elites={elites} leaves no room for children; use fewer than population={population}."
        )
