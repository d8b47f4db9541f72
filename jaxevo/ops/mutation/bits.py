"""Mutation of bit strings."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxevo.ops._common import is_packed
from jaxevo.ops.mutation.rare import rare_bits
from jaxevo.ops.mutation.real import per_gene
from jaxevo.spaces import Bits
from jaxevo.types import Key


def bit_flip(key: Key, x: ArrayLike, space: Bits, rate: float | None = None) -> Array:
    """Flip each bit of the packed strings `x` with probability `rate`, by default 1/n.

    >>> space = Bits(3)
    >>> space.unpack(bit_flip(0, space.pack([1, 0, 0]), space, rate=1.0)).tolist()
    [0, 1, 1]
    """
    x = jnp.asarray(x)
    if not is_packed(x, space, "bit_flip"):
        raise TypeError(f"bit_flip needs Bits or a BitCoded box, but the space is {space!r}.")
    return x ^ rare_bits(key, per_gene(rate, space.size), x, space.size)
