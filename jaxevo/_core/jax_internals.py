"""The names of JAX's that are private, low-level or marked for deletion.

No other module imports from `jax._src`, `jax.core`, `jax.experimental`, `jax.extend` or
`jax.interpreters`, or reads a setting as an attribute. So a new JAX needs mending only here.
"""

import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray, Tracer, eval_context
from jax.experimental import serialize_executable
from jax.experimental.buffer_callback import buffer_callback
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core, source_info_util
from jax.extend.backend import register_backend_cache
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Primitive",
    "ShapedArray",
    "Tracer",
    "Var",
    "ad",
    "batching",
    "buffer_callback",
    "eval_context",
    "jaxpr_as_fun",
    "mlir",
    "register_backend_cache",
    "serialize_executable",
    "set_xla_metadata",
]

VERSION = jax.__version_info__

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr
else:  # a program with its constants, which from JAX 0.12 on is any `Jaxpr`
    ClosedJaxpr = getattr(core, "ClosedJaxpr", Jaxpr)


def bare(program: Any) -> Jaxpr:
    """The `Jaxpr` of a `ClosedJaxpr`."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def evaluated(jaxpr: Jaxpr, constants: Sequence[Any], *inputs: Any) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, constants, *inputs)


def alone(whole: Jaxpr, equation: JaxprEqn) -> Jaxpr:
    """A program of one of the `whole` one's equations, whose inputs are its distinct variables."""
    used = list(dict.fromkeys(atom for atom in equation.invars if isinstance(atom, Var)))
    parts = {"outvars": equation.outvars, "eqns": [equation], "effects": equation.effects}
    return whole.replace(constvars=[], invars=used, **parts)


def programs_in(equation: JaxprEqn) -> list[Jaxpr]:
    return list(core.jaxprs_in_params((late_operation(equation) or equation).params))


def late_operation(equation: JaxprEqn) -> Any:
    """The operation, if it is one that JAX 0.12 spells out only when it lowers; or else None."""
    return equation.params["_prim"] if equation.primitive.name == "call_hi_primitive" else None


class ProgramCall(Primitive):
    """A primitive that holds a program, and traces it again when it is lowered."""

    multiple_results = True

    def is_high(self, *kinds: Any, **params: Any) -> bool:
        """That tracing spells out any `late_operation`, so JAX need not ask for a rule."""
        return False


def name_of(equation: JaxprEqn) -> str:
    late = late_operation(equation)
    return equation.primitive.name if late is None else type(late).__name__


def kind_of(atom: Var | Literal) -> Any:
    """The shape and dtype of an equation's input or output."""
    return atom.aval


def source_line(equation: JaxprEqn) -> str:
    return source_info_util.summarize(equation.source_info)


def scopes_of(equation: JaxprEqn) -> str:
    """The names of the `jax.named_scope`s around it within its own program, the innermost last."""
    return str(equation.source_info.name_stack)


def under_a_transformation() -> bool:
    """Whether a JAX transformation is tracing the caller, even with no traced argument."""
    with eval_context():
        plain = core.get_opaque_trace_state()
    return core.get_opaque_trace_state() != plain


def _setting(name: str) -> Any:
    """As it holds for the calling thread."""
    return getattr(jax.config, name)


def is_x64() -> bool:
    return _setting("jax_enable_x64")


def chosen_precision() -> str | None:
    """What `jax.default_matmul_precision` was given."""
    return _setting("jax_default_matmul_precision")


def chosen_device() -> Any:
    """What `jax.default_device` was given: a device, a platform's name or None."""
    return _setting("jax_default_device")


def has_shard_types() -> bool:
    return jax.config.values["check_vma"]


def without_shard_types() -> AbstractContextManager[None]:
    """A context in which JAX does not track which values differ from shard to shard.

    With those types, each loop would have to say of every counter that it starts at zero and
    comes to differ. No search talks to another shard, so nothing is lost.
    """
    if not has_shard_types():
        return nullcontext()
    from jax._src.config import _check_vma  # the switch has no public context

    return _check_vma(False)


def is_for_one_cpu_here(context: mlir.LoweringRuleContext) -> bool:
    """Whether a program is lowered for one CPU device of this process, and not for export."""
    module = context.module_context
    return (
        getattr(module.axis_context, "num_devices", None) == 1
        and tuple(context.platforms or module.platforms) == ("cpu",)
        and not module.lowering_parameters.for_export
    )


@functools.cache
def cpu_apart() -> jax.Device:
    """A CPU device with threads of its own, whose programs run in the thread that calls them."""
    from jaxlib.xla_client import make_cpu_client

    client: Any = make_cpu_client(asynchronous=False, num_devices=1)
    return client.devices()[0]


def persistent_cache(device: jax.Device) -> Any:
    """With `get` and `put` for bytes under a name; None unless the user has turned it on."""
    from jax._src.compilation_cache import _get_cache

    is_on = _setting("jax_compilation_cache_dir") and _setting("jax_enable_compilation_cache")
    return _get_cache(device.client) if is_on else None


def start_lapack() -> None:
    """JAX does so when it lowers a call of it. A program that is only loaded would crash."""
    from jax._src.lax.linalg import initialize_lapack

    initialize_lapack()


def _nothing() -> None:
    pass


def compiler_identity(devices: Sequence[jax.Device]) -> str:
    """JAX's key in that cache for an empty program: of its versions, flags and processors."""
    from jax._src import compilation_cache, compiler

    with eval_context():
        empty: Any = jax.jit(_nothing).lower().compiler_ir()
    options = compiler.get_compile_options(num_replicas=1, num_partitions=1)
    return compilation_cache.get_cache_key(empty, np.array(devices), options, devices[0].client)


def key_value_store() -> Any:
    """That of `jax.distributed`'s coordinator."""
    from jax._src.distributed import global_state

    return global_state.client


def coming_switches() -> list[Any]:
    """Those of the forms of `scan` and `custom_jvp` that JAX is working on, where it has them.

    Their traces hide the inner programs, which jaxevo must read, and the first has no `vmap` yet.
    """
    from jax._src import config

    return [getattr(config, name) for name in ("scan3", "custom_jvp3") if hasattr(config, name)]
