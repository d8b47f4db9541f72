"""Objectives whose values are random, and the key of each evaluation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo._core import checks
from jaxevo._core.noise import Noise
from jaxevo.types import Objective, PyTree

_STREAM = np.uint32(2**32 - 1)  # of a run's key; the steps take theirs from the other end


@dataclasses.dataclass(frozen=True)
class Noisy:
    """A function marked by `noisy`. Calling it calls the function."""

    fun: Objective
    noise: Noise

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fun(*args)


def noisy(fun: Objective, *, common: bool = False) -> Noisy:
    """Mark an objective whose value is random: `fun(x, key, *args, *run_args)`.

    Each evaluation gets its own JAX key, which follows from the run's. With `noisy(host(f))` it
    is a NumPy `Generator`. The search then seeks the best mean. `result.fun` is the mean of fresh
    evaluations at `result.x`, within the budget, and `result.standard_error` is its error.

    Args:
        fun: The objective, perhaps marked by `host`.
        common: Give all the points of a generation the same key, so that they are compared under
            the same luck. The evaluations behind `result.fun` still get a key each.

    >>> import jax, jaxevo as je
    >>> fun = noisy(lambda x, key: (x - 1) ** 2 + jax.random.normal(key))
    >>> result = je.minimize(fun, je.Box(-5, 5), key=0, max_evals=4000)
    >>> round(float(result.x)), round(float(result.standard_error), 1)
    (1, 0.1)
    """
    if not callable(fun):
        raise TypeError(f"fun={fun!r} must be a function of a point and a key.")
    noise = Noise.COMMON if checks.flag("common", common) else Noise.INDEPENDENT
    return Noisy(fun.fun if isinstance(fun, Noisy) else fun, noise)


def told_noise(is_noisy: bool) -> Noise | None:
    """For ask and tell, where the caller draws the noise."""
    return Noise.INDEPENDENT if checks.flag("noisy", is_noisy) else None


def evaluation_keys(run_key: Array, step: Array | int, slots: int, shared: Array | bool) -> Array:
    """The two words of each slot's key. If `shared`, all have the one that no slot has alone."""
    numbers = jnp.where(shared, np.uint32(0), lax.iota(np.uint32, slots) + 1)
    step_key = random.fold_in(random.fold_in(run_key, _STREAM), step)
    return jax.random.key_data(random.fold_in(step_key, numbers))


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")
