"""An optax optimiser as an algorithm uses it: on flat genomes, with a state of plain arrays."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core import checks
from jaxevo._core.arrays import is_key, key_as_data
from jaxevo._core.settings import Settings, setting
from jaxevo.spaces import Space
from jaxevo.spaces.structure import PointStructure
from jaxevo.types import PyTree

S = TypeVar("S", bound=Settings)


def _checked(name: str, value: Any) -> Any:
    if not all(callable(getattr(value, method, None)) for method in ("init", "update")):
        raise TypeError(f"{name}={value!r} must be an optax optimiser, such as optax.adam(0.01).")
    return value


def optimizer_setting() -> Any:
    return setting(None, _checked, traced=False, optimizer=True)


def _flat(point: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(point)])


class _OnPoints(NamedTuple):
    """An optimiser of genomes, made of one that sees each as the user's pytree.

    Whatever in its state is like a point, such as a momentum, is kept as one vector. A step then
    carries few arrays, and a saved state has the same paths for any structure.
    """

    optimizer: Any
    structure: PointStructure

    def __repr__(self) -> str:
        return repr(self.optimizer)

    def _is_point(self, node: PyTree) -> bool:
        leaves, tree = jax.tree.flatten(node)
        return (tree, tuple(map(jnp.shape, leaves))) == (self.structure.tree, self.structure.shapes)

    def _is_packed(self, node: PyTree) -> bool:
        if not self._is_point(node):
            return False
        first, *others = {jnp.result_type(leaf) for leaf in jax.tree.leaves(node)}
        return not others and jnp.issubdtype(first, jnp.floating)

    def _each_packed(self, change: Callable[[PyTree], PyTree], like: PyTree, state: PyTree) -> Any:
        def part(own: PyTree, given: PyTree) -> PyTree:
            return change(given) if self._is_packed(own) else given

        return jax.tree.map(part, like, state, is_leaf=self._is_packed)

    def init(self, x: Array) -> PyTree:
        state = self.optimizer.init(self.structure.unflatten(x))
        return self._each_packed(_flat, state, state)

    def update(
        self,
        gradient: Array,
        memory: PyTree,
        x: Array,
        *,
        value: Array,
        grad: Array,
        value_fn: Callable[[Array], Array],
    ) -> tuple[Array, PyTree]:
        shaped = self.structure.unflatten
        like = self.optimizer.init(shaped(x))
        move, later = _update_of(self.optimizer)(
            shaped(gradient),
            self._each_packed(shaped, like, memory),
            shaped(x),
            value=value,
            grad=shaped(grad),
            value_fn=lambda point: value_fn(_flat(point)),
        )
        if not self._is_point(move):
            raise ValueError(f"its update has the shapes {jax.tree.map(jnp.shape, move)}")
        return _flat(move), self._each_packed(_flat, like, later)


def _update_of(optimizer: Any) -> Callable[..., tuple[PyTree, PyTree]]:
    import optax

    is_ready = isinstance(optimizer, _OnPoints)
    return (optimizer if is_ready else optax.with_extra_args_support(optimizer)).update


def _fault_of(optimizer: Any, size: int, dtype: np.dtype) -> Exception | None:
    def step(x: Array) -> PyTree:
        return proposed(optimizer, blank_memory(optimizer, x), x, x[0], x)

    try:
        jax.eval_shape(step, jax.ShapeDtypeStruct((size,), dtype))
    except (TypeError, ValueError, LookupError, AttributeError, AssertionError) as error:
        return error
    return None


def _for_space(optimizer: Any, space: Space) -> Any:
    """One that was written for the flat vector, as release 0.2 needed, still gets that."""
    structure, vector = space._genome_structure, PointStructure.of(space.size)
    if structure is None or structure == vector or isinstance(optimizer, _OnPoints):
        return optimizer
    on_points = _OnPoints(optimizer, structure)
    if (fault := _fault_of(on_points, space.size, space.dtype)) is None:
        return on_points
    text = f"optimizer fails on a point of this space ({type(fault).__name__}: {fault})"
    fix = f"Write it, and any mask or labels, for {structure.tree}."
    if _fault_of(optimizer, space.size, space.dtype) is not None:
        raise ValueError(f"{text}. {fix}") from fault
    checks.warn(f"{text}, so it gets all {space.size} variables as one vector. {fix}")
    return optimizer


def with_optimizers_for(space: Space, settings: S) -> S:
    """`settings`, in which every optimiser, however deep, sees the points of `space`."""

    def within(value: object) -> object:
        if type(value) is tuple and any(isinstance(each, Settings) for each in value):
            return tuple(map(within, value))
        return with_optimizers_for(space, value) if isinstance(value, Settings) else value

    changed: dict[str, object] = {}
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        is_optimizer = field.metadata.get("optimizer") and value is not None
        if (new := _for_space(value, space) if is_optimizer else within(value)) is not value:
            changed[field.name] = new
    if changed:
        settings = copy.copy(settings)
        vars(settings).update(changed)
    return settings


def _without_keys(state: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.asarray(key_as_data(a)), state)


def _as_optax_has_it(memory: PyTree, like: PyTree) -> PyTree:
    """With the keys and the dtypes of `like`, which its branches may rely on."""

    def leaf(data: Array, own: Array) -> Array:
        if is_key(own):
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

    def model(y: Array) -> Array:
        """Lower and flat wherever an optimiser's own line search looks, so it stops at once."""
        return lax.stop_gradient(cost + jnp.sum(gradient * (y - x)) / 2)

    move, later = _update_of(optimizer)(
        gradient,
        _as_optax_has_it(memory, optimizer.init(x)),
        x,
        value=cost,
        grad=gradient,
        value_fn=model,
    )
    later = jax.tree.map(lambda new, old: new.astype(old.dtype), _without_keys(later), memory)
    return move.astype(x.dtype), later
