"""Mutation of real genes."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy
from jax.typing import ArrayLike, DTypeLike

from jaxevo import random
from jaxevo._core.settings import keywords, non_negative, probability
from jaxevo._core.stated_slopes import with_slope
from jaxevo.fast.layouts import by_layout
from jaxevo.fast.powers import exp, log, normal_quantile
from jaxevo.ops._common import RealSpace, floats, inside, like, reals
from jaxevo.ops.mutation.rare import rare_values
from jaxevo.types import Key, Scalar


def per_gene(rate: Scalar | None, genes: int) -> Scalar:
    """The mutation rate, by default one gene per genome."""
    return 1 / genes if rate is None else probability("rate", rate)


def bga_size(first: Array, second: Array, dtype: DTypeLike) -> Array:
    """The sum over k < 16 of 2^-k, each term present with probability 1/16, from two words."""
    both = first & second
    return ((both >> 16) & both).astype(np.int32).astype(dtype) * 2.0**-15


def _moved(
    x: Array, steps: Array, scale: Scalar, space: RealSpace, width: Scalar | None, user: str
) -> Array:
    """`x` moved by `steps`, in units of `scale` times each variable's range, and clipped."""
    width = reals(space, user).width if width is None else width
    return inside(x + steps * like(scale * width, x), space, user)


def _polynomial_steps(eta: Array, words: Array, rate: Scalar, shape: tuple[int, ...]) -> Array:
    # `rare_values` may loop a varying number of times, which reverse mode cannot follow. The
    # derivative in eta can be read off the step itself.
    fixed_eta, fixed_rate = lax.stop_gradient((eta, rate))

    def step(word: Array) -> Array:
        u = random.to_unit(word, eta.dtype)
        size = 1 - exp(log(2 * jnp.minimum(u, 1 - u)) * (1 / (fixed_eta + 1)))
        return jnp.where(u < 0.5, -size, size)

    steps = rare_values(words, fixed_rate, shape, step)
    return with_slope(steps, jnp.broadcast_to(eta, steps.shape), _slope_in_eta)


def _slope_in_eta(tangent: Array, steps: Array, eta: Array) -> Array:
    power = 1 - jnp.abs(steps)
    return jnp.sign(steps) * xlogy(power, power) / (eta + 1) * tangent


@keywords(eta=non_negative, width=non_negative)
def polynomial_mutation(
    key: Key,
    x: ArrayLike,
    space: RealSpace,
    rate: Scalar | None = None,
    *,
    eta: float = 20.0,
    width: float | None = None,
) -> Array:
    """Polynomial mutation (Deb and Goyal, 1996).

    Each gene moves, with probability `rate` (by default 1/n), by delta times `width`, and is
    clipped to `space`. delta has the density (eta + 1) (1 - |delta|)^eta / 2 on [-1, 1].
    `width` defaults to the variable's range, or its starting range if it is unbounded.

    >>> from jaxevo import Box
    >>> y = polynomial_mutation(0, jnp.zeros(4), Box(-1, 1, shape=4), rate=1.0)
    >>> bool(jnp.all((y != 0) & (abs(y) <= 1)))
    True
    """
    x = floats(x)
    words, rate = random.key_words(key), per_gene(rate, x.shape[-1])
    steps = _polynomial_steps(jnp.asarray(eta, x.dtype), words, rate, x.shape)
    return _moved(x, steps, 1.0, space, width, "polynomial_mutation")


def _normal_step(words: Array, dtype: DTypeLike) -> Array:
    """Side by side every gene gets one, hit or not, so float32 takes a shorter series."""
    usual = functools.partial(random.to_normal, words, dtype)
    if dtype != np.float32:
        return usual()
    return by_layout(
        in_turn=usual, side_by_side=lambda: normal_quantile(random.to_unit(words, dtype))
    )


@keywords(sigma=non_negative)
def gaussian_mutation(
    key: Key, x: ArrayLike, space: RealSpace, rate: Scalar | None = None, *, sigma: float = 0.1
) -> Array:
    """Add normal noise, of `sigma` times the range, to each gene with probability `rate`.

    `rate` is 1/n by default, and the result is clipped to `space`.

    >>> from jaxevo import Box
    >>> gaussian_mutation(0, jnp.zeros(3), Box(-1, 1, shape=3), rate=0.0).tolist()
    [0.0, 0.0, 0.0]
    """
    x = floats(x)
    rate = per_gene(rate, x.shape[-1])
    steps = rare_values(key, rate, x.shape, lambda word: _normal_step(word, x.dtype))
    return _moved(x, steps, sigma, space, None, "gaussian_mutation")


@keywords(scale=non_negative)
def bga_mutation(
    key: Key, x: ArrayLike, space: RealSpace, rate: Scalar | None = None, *, scale: float = 0.1
) -> Array:
    """The breeder GA's mutation (Mühlenbein and Schlierkamp-Voosen, 1993).

    Each gene moves, with probability `rate` (by default 1/n), by +- `scale` times its range
    times the sum over k < 16 of a_k 2^-k, where each a_k is 1 with probability 1/16. Steps of
    every magnitude are then about equally common. The result is clipped to `space`.

    >>> from jaxevo import Box
    >>> y = bga_mutation(0, jnp.zeros(50), Box(-5, 5, shape=50), rate=1.0)
    >>> bool(0 < abs(y).max() < 2)
    True
    """
    x = floats(x)

    def step(first: Array, second: Array, sign: Array) -> Array:
        size = bga_size(first, second, x.dtype)
        return jnp.where(random.to_coin(sign), -size, size)

    steps = rare_values(key, per_gene(rate, x.shape[-1]), x.shape, step, words=3)
    return _moved(x, steps, scale, space, None, "bga_mutation")
