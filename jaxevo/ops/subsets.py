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
    """The lowest `count` ones of each word, found by halving; all or none beyond that range."""

    def widen(done: Array, width: Array) -> Array:
        wider = width + (32 >> done)
        fits = lax.population_count(words & low_bits(wider)).astype(np.int32) <= count
        return jnp.where(fits, wider, width)

    return words & low_bits(lax.fori_loop(jnp.int32(0), jnp.int32(6), widen, 0 * count))


def _some_ones(draws: Array, x: Array, count: Array) -> Array:
    """`count` successive ones of each row, from a random one on. No row may have fewer."""
    ones = lax.population_count(x).astype(np.int32)
    before = running(jnp.add, ones.ravel()).reshape(x.shape) - ones
    skipped = random.to_below(draws, ones_in(x) - count + 1)
    start = skipped[:, None] - (before - before[:, :1])
    ends = compute_once(jnp.stack([start, start + count[:, None]]))
    lower, upper = _lowest_ones(x[None], ends)
    return lower ^ upper


def exchanged(draws: Array, x: Array, allowed: Array, most: Array) -> Array:
    """Each row after `most` ones changed places with zeros, or as many as `allowed` can.

    `draws` has two random words for each row.
    """
    ones, zeros = x & allowed, ~x & allowed
    count = jnp.minimum(jnp.minimum(ones_in(ones), ones_in(zeros)), most)
    changes = _some_ones(draws, *compute_once((jnp.concatenate([ones, zeros]), jnp.tile(count, 2))))
    return x ^ changes[: len(x)] ^ changes[len(x) :]


def with_one_flip(draws: Array, x: Array, space: Bits) -> Array:
    """`draws` has a random word for each row."""
    place = random.to_below(draws, space.size)
    return x ^ space.prefix(place) ^ space.prefix(place + 1)
