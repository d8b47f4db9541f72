"""The user's numbers as NumPy's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevo.types import PyTree

#: Settings of `array.at[index]` for an index that needs no check.
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def is_key(leaf: PyTree) -> bool:
    """Whether it is an array of JAX's typed keys, or stands for one."""
    return str(getattr(leaf, "dtype", "")).startswith("key<")


def key_as_data(leaf: PyTree) -> PyTree:
    """The words of a typed key; anything else as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def real_array(given: PyTree) -> np.ndarray | None:
    """A copy, with NaN where it is masked; or None unless it holds real numbers.

    Rows of unequal length are a ValueError.
    """
    array = np.array(np.asarray(given))
    if array.dtype.kind == "V" and jnp.issubdtype(array.dtype, jnp.floating):  # as bfloat16 is
        array = array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        return None
    return np.where(np.ma.getmask(given), np.nan, array) if np.ma.is_masked(given) else array
