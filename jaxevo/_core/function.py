"""Callables as pytrees, so that their data is traced and only their code is compiled in."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_TRACED = ...  # in the place of a leaf that is data


class Static:
    """A value in a compile cache's key: compared by equality, or by identity if unhashable."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key: Any = (type(value), value)
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


@jax.tree_util.register_pytree_node_class
class Function:
    """A callable split into traced data and static rest."""

    def __init__(self, data: list[Any], rest: tuple[Any, tuple[Any, ...]]) -> None:
        self._data, self._rest = data, rest

    @classmethod
    def of(cls, function: Callable[..., Any], *, trace_floats: bool = False) -> "Function":
        """Trace the arrays of a callable pytree, such as a `jax.tree_util.Partial`.

        With `trace_floats`, a `functools.partial` is opened too and its floats are traced.
        """
        if isinstance(function, Function):
            return function
        traced: Any = np.ndarray | np.generic | jax.Array
        if trace_floats:
            traced |= float
            if type(function) is functools.partial:
                function = jax.tree_util.Partial(function.func, *function.args, **function.keywords)
        leaves, tree = jax.tree.flatten(function)
        slots = tuple(_TRACED if isinstance(leaf, traced) else Static(leaf) for leaf in leaves)
        return cls([leaf for leaf in leaves if isinstance(leaf, traced)], (tree, slots))

    def unwrap(self) -> Any:
        """The callable, holding the current data."""
        (tree, slots), data = self._rest, iter(self._data)
        return tree.unflatten([next(data) if slot is _TRACED else slot.value for slot in slots])

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.unwrap()(*args, **kwargs)

    @property
    def name(self) -> str:
        function = self.unwrap()
        function = getattr(function, "func", function)
        return getattr(function, "__name__", None) or repr(function)

    @property
    def keywords(self) -> dict[str, Any]:
        """Those bound with `functools.partial`."""
        return getattr(self.unwrap(), "keywords", {})

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.keywords.items())
        return f"{self.name}({settings})" if settings else self.name

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self._data, self._rest

    @classmethod
    def tree_unflatten(cls, rest: Any, data: Any) -> "Function":
        return cls(list(data), rest)
