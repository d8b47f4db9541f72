"""Comparing the three candidates of a race by rank, which a few wild values cannot upset.

With heavy tails, means and their errors stay too large to tell even a far better point. So each
value also meets the next of its step, which is of the candidate before its own.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms import Batch


def empty() -> Array:
    """Each candidate's wins and losses against the one before it; the first meets the last."""
    return jnp.zeros((2, 3), np.int32)


def with_batch(signs: Array, batch: Batch, whose: Array) -> Array:
    """A NaN is a failure, and counts for nothing."""
    counts = batch.mask & ~jnp.isnan(batch.values.fun)
    meets = counts[:-1] & counts[1:] & (whose[:-1] == lax.iota(np.int32, 3)[:, None])
    own, other = batch.cost[:-1], batch.cost[1:]
    outcomes = jnp.stack([own < other, own > other])
    return signs + jnp.sum(outcomes[:, None] & meets[None], axis=2, dtype=np.int32)


def leads(signs: Array, dtype: np.dtype) -> Array:
    """Each candidate's lead over the one before it, in errors of the sign test."""
    wins, losses = signs.astype(dtype)
    return (wins - losses) / jnp.sqrt(jnp.maximum(wins + losses, 1))
