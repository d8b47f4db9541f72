"""A memory of recent packed bit strings: a table of their hashes, in which the newest wins a slot.

It may forget a string, and takes a new one for an old one about once in a million times.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.fast import compute_once, take
from jaxevo.fast.indexing import put

_SLOTS = 2**12
_GOLDEN = np.uint32(0x9E3779B9)  # 2^32 over the golden ratio


def nothing_seen() -> Array:
    return jnp.zeros(_SLOTS, np.uint32)


def _hashes(x: Array) -> Array:
    """Each word is scrambled together with its place, and a row's words are added up."""
    words = x + _GOLDEN * (1 + lax.broadcasted_iota(np.uint32, x.shape, 1))
    for shift in 16, 15, 16:
        words = (words ^ words >> shift) * _GOLDEN
    return compute_once(jnp.sum(words ^ words >> 15, axis=1, dtype=np.uint32))


def _slots(hashes: Array) -> Array:
    return (hashes & (_SLOTS - 1)).astype(np.int32)


def is_repeat(seen: Array, x: Array) -> Array:
    """For each row, whether it is remembered or equals an earlier row."""
    hashes, row = _hashes(x), lax.iota(np.int32, len(x))
    is_twin = (hashes[:, None] == hashes[None]) & (row[None] < row[:, None])
    return compute_once((take(seen, _slots(hashes)) == hashes) | jnp.any(is_twin, axis=1))


def with_seen(seen: Array, x: Array, mask: Array) -> Array:
    """The memory after the rows in `mask`."""
    hashes = _hashes(x)
    # Which of two writes to one slot wins is up to the device, so all write the greatest.
    slots = _slots(hashes)
    rivals = jnp.where((slots[:, None] == slots[None]) & mask[None], hashes[None], 0)
    winners = jnp.max(rivals, axis=1)
    return put(seen, slots, compute_once(jnp.where(winners > 0, winners, take(seen, slots))))
