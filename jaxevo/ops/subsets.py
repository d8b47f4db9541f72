"""Packed bit strings, a row each, as subsets: their sizes, and moves that keep those."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo.fast import compute_once
from jaxevo.fast.running import running
from jaxevo.spaces.bits import Bits, low_bits

_TURNED = 0.25  # of the sparse strings into dense ones, which fewer problems call for


def ones_in(x: Array) -> Array:
    return jnp.sum(lax.population_count(x), axis=-1, dtype=np.int32)


def of_any_density(key: Array, space: Bits, count: int) -> Array:
    """Half of the strings are uniform. The rest expect 1 to n / 2 ones or zeros, on a log scale.

    Under a tight limit no uniform string is feasible, and a death penalty shows no way down.
    """
    density_key, coin_key = random.split(key)
    depth, kind = random.uniform(density_key, (2, count), np.float32)
    sparse = 0.5 * jnp.exp(-depth * float(np.log(max(space.size / 2, 1))))
    density = jnp.where(kind < 0.5, jnp.where(kind < _TURNED / 2, 1 - sparse, sparse), 0.5)
    return space.pack(random.coins(coin_key, (count, space.size), compute_once(density)[:, None]))


def _lowest_ones(words: Array, count: Array) -> Array:
    """The lowest `count` ones of each word; all of them or none beyond that range."""
    width = jnp.zeros_like(count)
    for step in 16, 8, 4, 2, 1:
        below = lax.population_count(words & ((1 << (width + step).astype(np.uint32)) - 1))
        width = jnp.where(below.astype(np.int32) <= count, width + step, width)
    return jnp.where(
        lax.population_count(words).astype(np.int32) <= count, words, words & low_bits(width)
    )


def _some_ones(key: Array, x: Array, count: Array) -> Array:
    """`count` successive ones of each row, from a random one on. No row may have fewer."""
    ones = lax.population_count(x).astype(np.int32)
    before = running(jnp.add, ones.ravel()).reshape(x.shape) - ones
    skipped = random.integers(key, count.shape, ones_in(x) - count + 1)
    start = compute_once(skipped[:, None] - (before - before[:, :1]))
    return _lowest_ones(x, start + count[:, None]) ^ _lowest_ones(x, start)


def exchanged(key: Array, x: Array, allowed: Array, most: Array) -> Array:
    """Each row after `most` ones changed places with zeros, or as many as `allowed` can."""
    ones, zeros = compute_once((x & allowed, ~x & allowed))
    count = jnp.minimum(jnp.minimum(ones_in(ones), ones_in(zeros)), most)
    changes = _some_ones(key, *compute_once((jnp.concatenate([ones, zeros]), jnp.tile(count, 2))))
    return x ^ changes[: len(x)] ^ changes[len(x) :]


def with_one_flip(key: Array, x: Array, space: Bits) -> Array:
    place = compute_once(random.integers(key, (len(x),), space.size))
    return x ^ space.prefix(place) ^ space.prefix(place + 1)
