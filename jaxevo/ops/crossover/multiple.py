"""Multiple crossovers per couple, as many as the couple's labels say. See docs/papers/mcpc.md."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core import checks
from jaxevo._core.settings import as_operator, keywords, probability
from jaxevo.ops._common import checked, is_packed, same_shape
from jaxevo.ops.crossover.couples import brood
from jaxevo.ops.crossover.discrete import one_point
from jaxevo.ops.mutation.bits import bit_flip
from jaxevo.spaces import Bits
from jaxevo.spaces.bits import read_fields, write_field
from jaxevo.types import Crossover, Genomes, Key, Mutation, Scalar

VARIANTS = "E1", "E2"


class Label(NamedTuple):
    """Where a string holds its label: `bits` bits from `start` on, the lowest first."""

    start: int
    bits: int

    @property
    def largest(self) -> int:
        return 2**self.bits - 1

    def of(self, x: Genomes) -> Array:
        return read_fields(x, self.start, self.bits)[..., 0].astype(np.int32)

    def written(self, x: Genomes, value: Array) -> Genomes:
        return write_field(x, self.start, self.bits, value)

    def crossovers(self, key: Key, a: Array, b: Array) -> Array:
        """For couples with the labels `a` and `b`: the label that they share, or else a draw."""
        drawn = 1 + random.integers(key, a.shape, self.largest)
        return jnp.where((a == b) & (a > 0), a, drawn)


@keywords(
    label_bits=functools.partial(checks.whole, low=1, high=16),
    variant=functools.partial(checks.one_of, options=VARIANTS),
    crossover=as_operator,
    mutation=as_operator,
    crossover_rate=probability,
    mutation_rate=probability,
)
def mcpc(
    key: Key,
    a: ArrayLike,
    b: ArrayLike,
    space: Bits,
    *,
    label_bits: int = 2,
    variant: str = "E1",
    crossover: Crossover = one_point,
    mutation: Mutation = bit_flip,
    crossover_rate: Scalar = 0.65,
    mutation_rate: Scalar = 0.05,
) -> tuple[Genomes, Array]:
    """One couple's crossovers, as in `MCPC`: room for the most children, and a mask of those made.

    `a` and `b` are packed strings of `space`, whose last `label_bits` bits are the label, lowest
    bit first. If their labels match and are not 0, that is the number of crossovers; otherwise it
    is uniform from 1 to the largest label. "E2" first writes that number into copies of both.
    Crossover i gives rows 2i and 2i + 1, which are mutated, labels included.

    >>> space = Bits(6)
    >>> a, b = space.pack([[0, 0, 0, 0, 0, 1], [1, 1, 1, 1, 0, 1]])  # both are labelled 2
    >>> mcpc(0, a, b, space)[1].tolist()
    [True, True, True, True, False, False]
    """
    a, b = same_shape(jnp.asarray(a), jnp.asarray(b))
    if not is_packed(a, space, "mcpc"):
        raise TypeError(f"mcpc needs Bits or a BitCoded box, but the space is {space!r}.")
    if a.ndim > 1:
        raise ValueError(
            f"a and b have shape {a.shape}; give one couple, and use jax.vmap for more."
        )
    if label_bits > space.size:
        raise ValueError(
            f"label_bits={label_bits} is more than the {space.size} bits of {space!r}; lower it."
        )
    count_key, cross_key, mutate_key = random.split(key, 3)
    label = Label(space.size - label_bits, label_bits)

    times = label.crossovers(count_key, label.of(a), label.of(b))
    if variant == "E2":
        a, b = label.written(a, times), label.written(b, times)
    a, b = (jnp.broadcast_to(x, (label.largest, space.words)) for x in (a, b))
    children = brood(crossover, cross_key, a, b, space, crossover_rate)
    children = children.reshape(2, *a.shape).swapaxes(0, 1).reshape(children.shape)
    mutated = mutation(mutate_key, children, space, mutation_rate)
    children = space.repair(checked(f"mutation={mutation!r}", mutated, children))
    return children, lax.iota(np.int32, len(children)) < 2 * times
