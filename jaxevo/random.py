"""The random stream: Threefry-2x32 with 20 rounds, in counter mode.

Block i of a key is the cipher of the counter (0, i). `fold_in(key, i)` and `split(key)[i]` are
that block, and `bits(key, shape)` is the exclusive or of each block's two words. These equal
JAX's own partitionable Threefry functions, but depend on no JAX version or setting, and the
unrolled rounds vectorise on CPU. docs/reproducibility.md gives the full definition.
"""

import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxevo._core import checks
from jaxevo.fast.fusion import compute_once, compute_together, small_table
from jaxevo.fast.layouts import by_layout
from jaxevo.fast.powers import log, sine_and_cosine
from jaxevo.fast.ranking import ranks
from jaxevo.types import AnyArray, Key, Shape

__all__ = ["bits", "fold_in", "integers", "normal", "permutation", "split", "uniform"]


_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_MANY = 128  # numbers, from which a second loop pays


def key_words(key: Key) -> Array:
    """The two 32-bit words of a key."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if "threefry2x32" not in str(jax.random.key_impl(key)):
            raise TypeError(
                f"key is of kind {jax.random.key_impl(key)}; pass an int or "
                "jax.random.key(seed, impl='threefry2x32')."
            )
        key = jax.random.key_data(key)
    is_array = isinstance(key, np.ndarray | jax.Array)
    if isinstance(key, AnyArray) and key.shape == (2,) and key.dtype == np.uint32:
        return cast(Array, key)
    if isinstance(key, AnyArray) and key.shape == () and key.dtype.kind in "iu":
        if checks.is_traced(key):
            high = key >> 32 if key.dtype.itemsize == 8 else key & 0  # sharded as `key` is
            return jnp.stack([high, key]).astype(np.uint32)
        key = int(key)
    if isinstance(key, bool) or not isinstance(key, int | np.integer):
        if isinstance(key, AnyArray) and key.shape == (4,) and key.dtype == np.uint32:
            raise TypeError(
                "key has the four words of another generator, such as rbg; pass an int or "
                "jax.random.key(seed, impl='threefry2x32')."
            )
        shown = f"with data of shape {np.shape(key)}" if is_array else repr(key)
        raise TypeError(
            f"key {shown} must be an int or one JAX key; for several runs pass one key and runs=."
        )
    words = divmod(checks.whole("key", key, 0, 2**64 - 1), 2**32)
    return cast(Array, np.array(words, np.uint32))  # on the host, so that no backend starts


def key_number(key: Key) -> int:
    """The int that is the same key."""
    high, low = map(int, key_words(key))
    return high << 32 | low


def _threefry(words: Array, counter: Array) -> tuple[Array, Array]:
    """The two words of each block (Salmon, Moraes, Dror and Shaw, SC 2011)."""
    return _rounds(_schedule(words), counter)


@jax.jit
def _schedule(words: Array) -> list[tuple[Array, Array]]:
    """What is added to a block at the start, and after each four rounds."""
    keys = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    return [(keys[i % 3], keys[(i + 1) % 3] + np.uint32(i)) for i in range(6)]


@jax.jit
def _rounds(schedule: list[tuple[Array, Array]], counter: Array) -> tuple[Array, Array]:
    x, y = jnp.broadcast_to(schedule[0][0], counter.shape), counter + schedule[0][1]
    for group, (to_x, to_y) in enumerate(schedule[1:]):
        for turn in _ROTATIONS[group % 2]:
            x = x + y
            y = ((y << np.uint32(turn)) | (y >> np.uint32(32 - turn))) ^ x
        x, y = x + to_x, y + to_y
    return x, y


def _whole_vectors(count: int) -> int:
    """A few spare words cost less than a loop's tail, which ciphers them one at a time."""
    return 8 * math.ceil(count / 8) if 1 < count < 256 else count


def _derive(key: Key, counter: Array) -> Array:
    # XLA would give each of a block's two words its own loop; this way they share one.
    shape = (*counter.shape, 2)
    x, y = _threefry(key_words(key), jnp.broadcast_to(counter[..., None], shape))
    blocks = jnp.where(lax.broadcasted_iota(np.int32, shape, counter.ndim) == 0, x, y)
    return jax.random.wrap_key_data(compute_once(blocks), impl="threefry2x32")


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


def draw(
    key: Key, shape: Shape, transform: Callable[[Array], Array], start: ArrayLike = 0
) -> Array:
    """The elementwise `transform` of the key's words, from position `start` on.

    It runs once, on one long axis, where logarithms and the like vectorise fully.
    """
    count = math.prod(shape)
    counter = lax.iota(np.uint32, _whole_vectors(count)) + jnp.asarray(start, np.uint32)
    words = jnp.bitwise_xor(*_threefry(key_words(key), counter))
    # In one loop with 64-bit numbers, the cipher would fill only half of each vector.
    is_wide = jax.eval_shape(transform, words).dtype.itemsize > words.dtype.itemsize
    numbers = transform(compute_once(words) if is_wide else words)
    return compute_once(numbers)[:count].reshape(shape)


def bits(key: Key, shape: Shape = ()) -> Array:
    """Uniform 32-bit words.

    >>> int(bits(0))
    4070199207
    """
    return draw(key, shape, lambda words: words)


def twin_bits(key: Key, count: int) -> Array:
    """`count` words at half the cost of `bits`: each block's first word, then each one's second."""
    words, half = key_words(key), math.ceil(count / 2)

    def in_one_loop() -> Array:
        blocks = _threefry(words, lax.iota(np.uint32, half))
        return compute_once(jnp.concatenate(compute_together(*blocks)))[:count]

    def each_alone() -> Array:
        # A block's other word would have to be stored, which costs more than ciphering twice.
        place = lax.iota(np.uint32, count)
        return jnp.where(
            place < half, *_threefry(words, jnp.where(place < half, place, place - half))
        )

    return by_layout(in_turn=in_one_loop, side_by_side=each_alone)


def _counters_by_place(shape: Shape, blocks: int) -> list[Array]:
    """Of the `blocks` consecutive blocks that each place has."""
    place = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    return [place * blocks + block for block in range(blocks)]


def words_by_place(key: Key, shape: Shape, count: int) -> list[Array]:
    """`count` arrays of words. Each place takes both halves of its own blocks, and stores none."""
    counters = map(small_table, _counters_by_place(shape, math.ceil(count / 2)))
    halves = (_threefry(key_words(key), counter) for counter in counters)
    return [half for both in halves for half in both][:count]


def repeated_blocks(key: Key, shape: Shape, rows: int) -> tuple[Array, Array]:
    """The two halves of a block for each place of `shape`, whose rows repeat to make `rows`."""
    place = small_table(lax.iota(np.uint32, math.prod(shape)).reshape(shape))
    copies = jnp.broadcast_to(place, (math.ceil(rows / shape[0]), *shape))
    return _threefry(key_words(key), lax.collapse(copies, 0, 2)[:rows])


def stacked_words(key: Key, shape: Shape, count: int) -> Array:
    """`words_by_place` along a first axis, to be summed over after a look-up in a table.

    XLA would store a block that feeds two look-ups. As one look-up under a short sum, it is
    unrolled after fusion, and the two halves then share their cipher.
    """
    counters = small_table(jnp.stack(_counters_by_place(shape, math.ceil(count / 2))))
    is_first = (np.arange(count) % 2 == 0).reshape(count, *(1,) * len(shape))
    return jnp.where(is_first, *_threefry(key_words(key), jnp.repeat(counters, 2, axis=0)[:count]))


def to_unit(words: Array, dtype: DTypeLike) -> Array:
    """Words as numbers strictly inside (0, 1). The two lowest bits are left for coins."""
    used = 23 if np.dtype(dtype) == np.float32 else 30
    return ((words >> (32 - used)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-used


def to_coin(words: Array, which: int = 0) -> Array:
    """Spare bit 0 or 1 of each word."""
    return (words & (1 << which)) != 0


def high_word(words: Array, factor: Array) -> Array:
    """The high word of each product, from 16-bit halves: JAX may have no 64-bit integers."""
    top, bottom = (jnp.broadcast_to(half, words.shape) for half in (factor >> 16, factor & 0xFFFF))
    high, low = words >> 16, words & 0xFFFF
    middle = high * bottom + (low * bottom >> 16)
    carry = (low * top + (middle & 0xFFFF)) >> 16
    return high * top + (middle >> 16) + carry


def to_below(words: Array, limit: ArrayLike) -> Array:
    """Words as integers from 0 to `limit` - 1."""
    return high_word(words, jnp.asarray(limit).astype(np.uint32)).astype(np.int32)


def to_normal(words: Array, dtype: DTypeLike) -> Array:
    """Words as standard normal numbers."""
    centred = 2 * to_unit(words, dtype) - 1
    # In one loop with the cipher, the chain of results that wait on each other is too long.
    return math.sqrt(2) * lax.erf_inv(compute_once(centred) if words.size >= _MANY else centred)


def uniform(key: Key, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Numbers strictly inside (0, 1).

    >>> round(float(uniform(0)), 4)
    0.9477
    """
    return draw(key, shape, lambda words: to_unit(words, checks.float_dtype(dtype)))


def normal(key: Key, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Standard normal numbers.

    >>> round(float(normal(0)), 3)
    1.623
    """
    return draw(key, shape, lambda words: to_normal(words, checks.float_dtype(dtype)))


def coarse_normal(key: Key, stream: Array, count: int, dtype: DTypeLike) -> Array:
    """Normal numbers from 16 bits each, so within +-4.9, at a third of the cost of `normal`.

    They come from the blocks (`stream`, i), each of which gives four, a quarter of `count` apart.
    The halves of a word give a radius and an angle, as in Box and Muller's transform.
    """
    blocks, (first, *later) = math.ceil(count / 4), _schedule(key_words(key))
    schedule = [(first[0] + jnp.asarray(stream, np.uint32), first[1]), *later]

    def radius(words: Array) -> Array:
        return jnp.sqrt(
            -2 * log(((words >> 16).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-16)
        )

    def on_circle(words: Array) -> tuple[Array, Array]:
        share = ((words >> 1 & 0x7FFF).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-15
        sine, cosine = sine_and_cosine((share - 0.5) * math.pi)
        return sine, jnp.where(to_coin(words), cosine, -cosine)

    def each_once() -> Array:
        words = compute_once(
            jnp.concatenate(compute_together(*_rounds(schedule, lax.iota(np.uint32, blocks))))
        )
        length = compute_once(radius(words))
        return jnp.concatenate(compute_once([length * side for side in on_circle(words)]))[:count]

    def storing_none() -> Array:
        place = lax.iota(np.uint32, count)
        x, y = _rounds(schedule, place % blocks)
        words = jnp.where(place // blocks % 2 == 0, x, y)
        sine, cosine = on_circle(words)
        return radius(words) * jnp.where(place < 2 * blocks, sine, cosine)

    return by_layout(in_turn=each_once, side_by_side=storing_none).astype(dtype)


def coins(key: Key, shape: Shape, chance: Array) -> Array:
    """Truth values, each true with its `chance` to within 2^-16. In turn a block gives four."""

    def from_half_words() -> Array:
        words = twin_bits(key, math.ceil(math.prod(shape) / 2)).astype(np.int32)
        halves = compute_once(jnp.concatenate([words & 0xFFFF, words >> 16 & 0xFFFF]))
        return halves[: math.prod(shape)].reshape(shape) < (chance * 2**16).astype(np.int32)

    return by_layout(
        in_turn=from_half_words,
        side_by_side=lambda: uniform(key, shape, np.float32) < chance.astype(np.float32),
    )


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
