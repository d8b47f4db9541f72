"""Several kinds of move, each tried in proportion to its recent merit."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import random
from jaxevo.fast import compute_once


def picked_moves(key: Array, merit: Array, slots: int) -> Array:
    """A move for each slot. None gets less than a fifth of an even share."""
    total, count = jnp.sum(merit), len(merit)
    shares = jnp.where(
        total > 0, 0.8 * merit / jnp.where(total > 0, total, 1) + 0.2 / count, 1 / count
    )
    u, used = random.uniform(key, (slots,), shares.dtype), jnp.zeros(slots, np.int32)
    for end in range(1, count):
        used += (u > jnp.sum(shares[:end])).astype(np.int32)
    return compute_once(used)


def updated_merit(merit: Array, used: Array, rewards: Array, pace: float) -> Array:
    """For each move, a running mean of the `rewards` of the slots that `used` it."""
    own = [used == number for number in range(len(merit))]
    tries = jnp.stack([jnp.sum(each, dtype=merit.dtype) for each in own])
    sums = jnp.stack([jnp.sum(jnp.where(each, rewards, 0)) for each in own])
    return merit + pace * jnp.where(tries > 0, sums / jnp.maximum(tries, 1) - merit, 0)
