"""An optax optimiser's state as plain arrays, which can be selected, packed and saved."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxevo._core.settings import setting
from jaxevo.types import PyTree


def _checked(name: str, value: Any) -> Any:
    if not all(callable(getattr(value, method, None)) for method in ("init", "update")):
        raise TypeError(f"{name}={value!r} must be an optax optimiser, such as optax.adam(0.01).")
    return value


def optimizer_setting() -> Any:
    return setting(None, _checked, traced=False)


def _is_key(leaf: ArrayLike) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def _without_keys(state: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.random.key_data(a) if _is_key(a) else jnp.asarray(a), state)


def _as_optax_has_it(memory: PyTree, like: PyTree) -> PyTree:
    """With the keys and the dtypes of `like`, which its branches may rely on."""

    def leaf(data: Array, own: Array) -> Array:
        if _is_key(own):
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(own))
        return data.astype(jnp.result_type(own))

    return jax.tree.map(leaf, memory, like)


def blank_memory(optimizer: Any, x: Array) -> PyTree:
    def in_dtype(leaf: Array) -> Array:
        return leaf.astype(x.dtype if leaf.dtype.kind == "f" else leaf.dtype)

    return jax.tree.map(in_dtype, _without_keys(optimizer.init(x)))


def proposed(
    optimizer: Any, memory: PyTree, x: Array, cost: Array, gradient: Array
) -> tuple[Array, PyTree]:
    """The optimiser's move from `x`, and its later memory."""
    import optax

    def model(y: Array) -> Array:
        """Lower and flat wherever an optimiser's own line search looks, so it stops at once."""
        return lax.stop_gradient(cost + jnp.sum(gradient * (y - x)) / 2)

    move, later = optax.with_extra_args_support(optimizer).update(
        gradient,
        _as_optax_has_it(memory, optimizer.init(x)),
        x,
        value=cost,
        grad=gradient,
        value_fn=model,
    )
    later = jax.tree.map(lambda new, old: new.astype(old.dtype), _without_keys(later), memory)
    return move.astype(x.dtype), later
