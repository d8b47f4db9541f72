"""The user's JAX function as it was when the call was made."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
from jax import Array
from jax.sharding import AbstractMesh

from jaxevo._core.jax_internals import Jaxpr
from jaxevo.engine.run.outputs import Outputs
from jaxevo.fast.programs import cost_varies, has_callback
from jaxevo.types import PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A trace. Functions that compute the same share one, and with it their compiled programs."""

    form: Hashable  # of its operations and small constants
    lasting_form: Hashable  # all that tells it from another: also its derivatives and its outputs
    jaxpr: Jaxpr
    outputs: Outputs  # their shapes
    call: Callable[..., Outputs]  # of the data, the point's leaves and the arguments' leaves
    mesh: AbstractMesh | None  # if it spreads its own work over devices
    is_uneven: bool  # whether its values came as unlike things
    for_few: "Code | None" = None  # another form, if that is faster on a few points in turn

    @functools.cached_property
    def cost_varies(self) -> bool:
        return cost_varies(self.jaxpr)

    @functools.cached_property
    def has_callback(self) -> bool:
        return has_callback(self.jaxpr)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """Takes the arguments that it was traced for."""

    data: list[Array]  # large arrays and tracers that the function held
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, x: PyTree, *args: PyTree) -> Outputs:
        return self.code.call(*self.data, *jax.tree.leaves((x, args)))

    def for_few(self) -> "TracedFunction":
        return TracedFunction(self.data, self.code.for_few or self.code)

    @property
    def size(self) -> int:
        """How many values an objective returns."""
        return self.code.outputs.fun.size
