"""The random stream: Threefry-2x32 with 20 rounds, in counter mode.

Block i of a key is the cipher of the counter (0, i). `fold_in(key, i)` and `split(key)[i]` are
that block, and `bits(key, shape)` is the exclusive or of each block's two words. These equal
JAX's own partitionable Threefry functions, but depend on no JAX version or setting, and the
unrolled rounds vectorise on CPU. docs/reproducibility.md gives the full definition.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxevo import _checks
from jaxevo._order import ranks
from jaxevo._running import running
from jaxevo._xla import once, once_together, put

__all__ = ["bits", "fold_in", "integers", "normal", "permutation", "split", "uniform"]

Key = Any  # an int, a typed Threefry key or a legacy uint32 key
Shape = tuple[int, ...]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def key_words(key: Key) -> Any:
    """The two 32-bit words of a key."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if "threefry2x32" not in str(jax.random.key_impl(key)):
            raise TypeError(
                f"key is of kind {jax.random.key_impl(key)}; pass an int or "
                "jax.random.key(seed, impl='threefry2x32')."
            )
        key = jax.random.key_data(key)
    is_array = isinstance(key, np.ndarray | jax.Array)
    if is_array and key.shape == (2,) and key.dtype == np.uint32:
        return key
    if is_array and key.shape == () and key.dtype.kind in "iu":
        if _checks.is_traced(key):
            high = key >> 32 if key.dtype.itemsize == 8 else jnp.zeros_like(key)
            return jnp.stack([high, key]).astype(np.uint32)
        key = int(key)
    if isinstance(key, bool) or not isinstance(key, int | np.integer):
        shown = f"with data of shape {np.shape(key)}" if is_array else repr(key)
        raise TypeError(
            f"key {shown} must be an int or one JAX key; for several runs pass one key and runs=."
        )
    return np.array(divmod(_checks.whole("key", key, 0, 2**64 - 1), 2**32), np.uint32)


def key_number(key: Key) -> int:
    """The int that is the same key."""
    high, low = map(int, key_words(key))
    return high << 32 | low


@jax.jit
def _threefry(words: Array, counter: Array) -> tuple[Array, Array]:
    """The two words of each block (Salmon, Moraes, Dror and Shaw, SC 2011)."""
    keys = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    x, y = jnp.broadcast_to(keys[0], counter.shape), counter + keys[1]
    for group in range(5):
        for turn in _ROTATIONS[group % 2]:
            x = x + y
            y = ((y << np.uint32(turn)) | (y >> np.uint32(32 - turn))) ^ x
        x = x + keys[(group + 1) % 3]
        y = y + (keys[(group + 2) % 3] + np.uint32(group + 1))
    return x, y


def _whole_vectors(count: int) -> int:
    """A few spare words cost less than a loop's tail, which ciphers them one at a time."""
    return 8 * math.ceil(count / 8) if 1 < count < 256 else count


def _derive(key: Key, counter: Array) -> Array:
    # XLA would give each of a block's two words its own loop; this way they share one.
    shape = (*counter.shape, 2)
    x, y = _threefry(key_words(key), jnp.broadcast_to(counter[..., None], shape))
    blocks = jnp.where(lax.broadcasted_iota(np.int32, shape, counter.ndim) == 0, x, y)
    return jax.random.wrap_key_data(once(blocks), impl="threefry2x32")


def fold_in(key: Key, number: ArrayLike) -> Array:
    """The key for one numbered use of `key`.

    >>> from jaxevo import random
    >>> bool(random.fold_in(0, 7) == jax.random.fold_in(jax.random.key(0), 7))
    True
    """
    return _derive(key, jnp.asarray(number, np.uint32))


def split(key: Key, count: int = 2) -> Array:
    """`count` independent keys.

    >>> split(0, 3).shape
    (3,)
    """
    return _derive(key, lax.iota(np.uint32, count))


def draw(key: Key, shape: Shape, transform: Callable[[Array], Any], start: ArrayLike = 0) -> Any:
    """The elementwise `transform` of the key's words, from position `start` on.

    It runs once, on one long axis, where logarithms and the like vectorise fully.
    """
    count = math.prod(shape)
    counter = lax.iota(np.uint32, _whole_vectors(count)) + jnp.asarray(start, np.uint32)
    x, y = _threefry(key_words(key), counter)
    return jax.tree.map(lambda flat: flat[:count].reshape(shape), once(transform(x ^ y)))


def bits(key: Key, shape: Shape = ()) -> Array:
    """Uniform 32-bit words.

    >>> int(bits(0))
    4070199207
    """
    return draw(key, shape, lambda words: words)


def twin_bits(key: Key, count: int) -> Array:
    """`count` words at half the cost of `bits`: each block's first word, then each one's second."""
    blocks = _threefry(key_words(key), lax.iota(np.uint32, math.ceil(count / 2)))
    return once(jnp.concatenate(once_together(*blocks)))[:count]


def to_unit(words: Array, dtype: DTypeLike) -> Array:
    """Words as numbers strictly inside (0, 1). The two lowest bits are left for coins."""
    used = 23 if np.dtype(dtype) == np.float32 else 30
    return ((words >> (32 - used)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-used


def to_coin(words: Array, which: int = 0) -> Array:
    """Spare bit 0 or 1 of each word."""
    return (words & (1 << which)) != 0


def to_below(words: Array, limit: ArrayLike) -> Array:
    """Words as integers from 0 to `limit` - 1."""
    # The high word of words * limit, from 16-bit halves: JAX may have no 64-bit integers.
    n = jnp.broadcast_to(jnp.asarray(limit).astype(np.uint32), words.shape)
    high, low = words >> 16, words & 0xFFFF
    middle = high * (n & 0xFFFF) + (low * (n & 0xFFFF) >> 16)
    carry = (low * (n >> 16) + (middle & 0xFFFF)) >> 16
    return (high * (n >> 16) + (middle >> 16) + carry).astype(np.int32)


def to_normal(words: Array, dtype: DTypeLike) -> Array:
    """Words as standard normal numbers."""
    return math.sqrt(2) * lax.erf_inv(2 * to_unit(words, dtype) - 1)


def uniform(key: Key, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Numbers strictly inside (0, 1).

    >>> round(float(uniform(0)), 4)
    0.9477
    """
    return draw(key, shape, lambda words: to_unit(words, _checks.float_dtype(dtype)))


def normal(key: Key, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Standard normal numbers.

    >>> round(float(normal(0)), 3)
    1.623
    """
    return draw(key, shape, lambda words: to_normal(words, _checks.float_dtype(dtype)))


def integers(key: Key, shape: Shape, limit: ArrayLike) -> Array:
    """Integers from 0 to `limit` - 1.

    >>> int(integers(0, (), 100))
    94
    """
    return to_below(bits(key, shape), limit)


def permutation(key: Key, count: int) -> Array:
    """The numbers below `count` in random order: the ranks of `count` words.

    >>> sorted(permutation(0, 4).tolist())
    [0, 1, 2, 3]
    """
    return ranks(bits(key, (count,)))


def fold_hits(
    key: Key,
    rate: ArrayLike,
    shape: Shape,
    apply: Callable[[Array, Array, Array], Array],
    out: Array,
    words: int,
) -> Array:
    """Hit each place of `shape` with probability `rate`, and fold the hits into `out`.

    The gaps between hits are geometric, so they are drawn instead of a coin per place, and the
    cost follows the number of hits. `apply(out, places, block)` gets some flat places and
    `words` rows of words for them. Spare ones have the place one past the end.
    """
    total, rows = math.prod(shape), math.prod(shape[:-1])
    # A rate of one per row nearly always fits one round. The cap keeps the sums within int32.
    hits = min(8 * math.ceil((rows + 2.5 * math.sqrt(rows)) / 8), 1024, 2**31 // (total + 1) - 2)
    if hits < 1:
        raise ValueError(f"{total:,} genes are too many to mutate at once; the limit is 7e8.")
    per_gap = 1 / jnp.log1p(-jnp.asarray(rate, np.float32))

    def one_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        out, last, start = carry
        block = draw(key, (1 + words, hits), lambda words: words, start)
        gaps = jnp.minimum(jnp.abs(jnp.log(to_unit(block[0], np.float32)) * per_gap), 2.0 * total)
        steps = once(jnp.minimum(gaps.astype(np.int32), total) + 1)
        places = once(jnp.minimum(last + running(jnp.add, steps), total))
        return apply(out, places, block[1:]), places[-1], start + block.size

    first = out, jnp.int32(-1), jnp.uint32(0)
    return lax.while_loop(lambda carry: carry[1] < total - 1, one_round, first)[0]


def rare(
    key: Key, rate: ArrayLike, shape: Shape, value: Callable[[Array], Array], words: int = 1
) -> Array:
    """An array that holds a `value` of some words at each place hit, and 0 elsewhere."""
    dtype = jax.eval_shape(value, jax.ShapeDtypeStruct((words, 1), np.uint32)).dtype

    def write(out: Array, places: Array, block: Array) -> Array:
        return put(out, places, once(value(block)))

    out = jnp.zeros(math.prod(shape) + 1, dtype)
    return fold_hits(key, rate, shape, write, out, words)[:-1].reshape(shape)
