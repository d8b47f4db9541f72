"""Integer and decimal mutation (Moghadampour, ICEIS 2011), on a grid of 10^-precision."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core import checks
from jaxevo._core.settings import keywords, probability
from jaxevo.fast import compute_once, take
from jaxevo.fast.indexing import take_at
from jaxevo.ops._common import RealSpace, floats, like, reals
from jaxevo.ops.mutation.rare import rare_values
from jaxevo.spaces import Box
from jaxevo.types import Key, Scalar

_checked = keywords(precision=functools.partial(checks.whole, low=0, high=15))


def check_precision(precision: int, reach: float, dtype: np.dtype) -> None:
    """Raise unless `dtype` tells apart all grid points up to `reach` in size."""
    most = int(np.floor(np.log10(2.0 ** np.finfo(dtype).nmant / max(reach, 1))))
    if precision > most:
        fixes = [f"precision={most}"] * (most >= 0) + ["float64"] * (dtype != np.float64)
        raise ValueError(
            f"precision={precision} is finer than {dtype} can hold for values up to {reach:g}; "
            f"use {' or '.join([*fixes, 'narrower bounds'])}."
        )


def to_grid(x: Array, precision: int) -> Array:
    """The number of the nearest grid point, as a whole float."""
    return jnp.round(x * 10.0**precision)


def from_grid(number: Array, precision: int) -> Array:
    # A true division gives the float nearest the decimal; by a known number, XLA would multiply.
    return number / jnp.where(jnp.isnan(number), number, 10.0**precision)


def _stepped(
    word: Array, x: Array, lower: Array, upper: Array, precision: int, whole: bool
) -> Array:
    """Each value moved as its `word` says, if it has the part to move by and stays inside."""
    number, unit = compute_once(to_grid(x, precision)), 10.0**precision
    integer_part = jnp.floor((jnp.abs(number) + 0.5) / unit)
    part = integer_part if whole else jnp.abs(number) - integer_part * unit
    size = jnp.minimum(jnp.floor(random.to_unit(word, x.dtype) * part) + 1, part)
    step = jnp.where(random.to_coin(word), -size, size) * (unit if whole else 1)
    moved = from_grid(number + step, precision)
    return compute_once(jnp.where((part > 0) & (lower <= moved) & (moved <= upper), moved, x))


def _mutated(
    key: Key, x: ArrayLike, space: RealSpace, rate: Scalar | None, precision: int, whole: bool
) -> Array:
    x, genes = floats(x), reals(space, "integer and decimal mutation")
    if isinstance(space, Box) and (reach := space._reach()) is not None:
        check_precision(precision, reach, x.dtype)
    if rate is not None:
        words = rare_values(key, probability("rate", rate), x.shape, lambda word: word | 2)
        bounds = like(genes.lower, x), like(genes.upper, x)
        return jnp.where(words != 0, _stepped(words, x, *bounds, precision, whole), x)
    rows = x.reshape(-1, x.shape[-1])
    words = random.bits(key, (2, len(rows)))
    column = compute_once(random.to_below(words[0], x.shape[-1]))
    old = take_at(rows, (lax.iota(np.int32, len(rows)), column))
    lower, upper = take((genes.lower, genes.upper), column)
    new = _stepped(words[1], old, lower, upper, precision, whole)
    chosen = lax.broadcasted_iota(np.int32, rows.shape, 1) == column[:, None]
    return jnp.where(chosen, new[:, None], rows).reshape(x.shape)


@_checked
def integer_mutation(
    key: Key, x: ArrayLike, space: RealSpace, rate: float | None = None, *, precision: int = 6
) -> Array:
    """Move a variable by +- a uniform whole number from 1 to its own integer part.

    One random variable of each genome moves or, with `rate`, each at that rate. A variable whose
    integer part is 0, or which would leave `space`, stays as it is.

    >>> from jaxevo import Box
    >>> integer_mutation(0, jnp.array([1.25]), Box([-5], [5])).tolist() in ([0.25], [2.25])
    True
    """
    return _mutated(key, x, space, rate, precision, whole=True)


@_checked
def decimal_mutation(
    key: Key, x: ArrayLike, space: RealSpace, rate: float | None = None, *, precision: int = 6
) -> Array:
    """`integer_mutation` with a uniform step from 10^-precision to the variable's decimal part.

    >>> from jaxevo import Box
    >>> decimal_mutation(0, jnp.array([3.0]), Box([-5], [5])).tolist()
    [3.0]
    """
    return _mutated(key, x, space, rate, precision, whole=False)
