"""Compiling a whole search into one native function, on CPU."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevo._core import checks
from jaxevo._core.arrays import key_as_data
from jaxevo._core.jax_internals import (
    VERSION,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    ProgramCall,
    bare,
    eval_context,
    jaxpr_as_fun,
    mlir,
    name_of,
    set_xla_metadata,
    source_line,
)
from jaxevo.fast import kernel_rules as rules
from jaxevo.fast.fusion import unforeseeably_true
from jaxevo.fast.layouts import IN_TURN, default_devices, layout
from jaxevo.fast.meshes import whole_on_each_device
from jaxevo.fast.programs import closed, equations
from jaxevo.fast.threads import shares_out
from jaxevo.types import Args, PyTree

T = TypeVar("T")


WHOLE_SEARCH = "whole_search"  # the name of the engine's function, in a trace
_UNTESTED = f"JAX {jax.__version__} is newer than those that the CPU kernel is tested on"

# Whether the program is split over several devices is known only when it is lowered.
_kernel_call = ProgramCall("cpu_kernel")
_kernel_call.def_abstract_eval(lambda *flat, body, on_trial: body.out_avals)
_kernel_call.def_impl(lambda *flat, body, on_trial: jaxpr_as_fun(body)(*flat))

_is_on = jax.make_user_context(True)
_on_trial = jax.make_user_context(())


def without_kernels() -> AbstractContextManager[None]:
    """A context in which what was traced as a kernel is lowered in the ordinary way."""
    return _is_on(False)


def on_trial(*names: str) -> AbstractContextManager[None]:
    """A context for tracing a part of the user's own program, whose errors we cannot catch.

    A kernel is then made only if the jitted functions of these `names` compile in one alone.
    """
    return _on_trial(names)


def _is_partitioned(context: PyTree) -> bool:
    """Whether XLA will spread the program over devices. It aborts if it meets a kernel there."""
    if hasattr(context, "manual_axes"):
        return set(context.manual_axes) != set(context.mesh.axis_names)
    return getattr(context, "num_devices", None) != 1


def _marked(outputs: list[Array]) -> list[Array]:
    return [set_xla_metadata(a, xla_cpu_small_call="true", inlineable="false") for a in outputs]


def _never_constant(flat: tuple[Array, ...]) -> tuple[Array, ...]:
    """JAX 0.10 would copy a constant into the kernel, which then ignores an input, and abort."""
    return lax.optimization_barrier(flat) if VERSION < (0, 12) else flat


def _refusal(jaxpr: Jaxpr, names: tuple[str, ...]) -> str | None:
    """What XLA says if the functions of those `names` in `jaxpr` do not compile in a kernel."""
    calls = (each for each in equations(jaxpr) if each.primitive.name == "jit")
    parts = dict.fromkeys(each.params["jaxpr"] for each in calls if each.params["name"] in names)
    shapes = [[jax.ShapeDtypeStruct(a.shape, a.dtype) for a in part.in_avals] for part in parts]

    def all_parts(inputs: list[list[Array]]) -> list[Array]:
        return [
            a for part, own in zip(parts, inputs, strict=True) for a in jaxpr_as_fun(part)(*own)
        ]

    def trial(inputs: list[list[Array]]) -> list[Array]:
        function, flat, inner = closed(all_parts, inputs)
        return _marked(jax.jit(_reading_all(function, inner))(flat))

    if not any(shapes):
        return None
    # JAX 0.10 declares that options are text or flags, though XLA wants a number here.
    quickly: dict[str, Any] = {"xla_backend_optimization_level": 0}
    try:
        with eval_context(), jax.default_device("cpu"):
            jax.jit(trial).lower(shapes).compile(quickly)
    except jax.errors.JaxRuntimeError as error:
        return str(error).splitlines()[0]
    return None


def _lowered(
    context: mlir.LoweringRuleContext, *operands: PyTree, body: ClosedJaxpr, on_trial: Args
) -> PyTree:
    module = context.module_context
    is_safe = (
        _is_on.value
        and not _is_partitioned(module.axis_context)
        and tuple(context.platforms or module.platforms) == ("cpu",)
        and not (on_trial and _refusal(bare(body), on_trial))
    )

    def call(*flat: Array) -> list[Array]:
        if not is_safe:
            return jaxpr_as_fun(body)(*flat)
        return _marked(jaxpr_as_fun(body)(*_never_constant(flat)))

    return mlir.lower_fun(call)(context, *operands)


mlir.register_lowering(_kernel_call, _lowered)


def kernel(
    function: Callable[..., T], otherwise: Callable[..., T] | None = None
) -> Callable[..., T]:
    """Compile `function`, loops and branches included, into one native function on CPU.

    XLA's CPU runtime dispatches each fused operation separately, which costs more than a
    small operation itself. The attributes set here are those XLA gives to the tiny loops it
    compiles whole. If `function` holds anything that a kernel cannot, `otherwise` (by default
    `function`) runs in the ordinary way. The result must not be vmapped or differentiated.
    """

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        flat_function, flat, jaxpr = closed(function, *args)
        if not rules.JAX_IS_TESTED and default_devices()[0].platform == "cpu":
            checks.warn(f"{_UNTESTED}, so searches take a route that is several times slower.")
        if not (rules.JAX_IS_TESTED and all(map(rules.fits_a_kernel, equations(jaxpr)))):
            return flat_function(flat) if otherwise is None else otherwise(*args)
        whole = jax.jit(_reading_all(flat_function, jaxpr))
        body, shapes = jax.make_jaxpr(lambda flat: whole(flat), return_shape=True)(flat)
        outputs = _kernel_call.bind(*flat, body=body, on_trial=_on_trial.value)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def why_not_one_kernel(search: Callable[[], object]) -> list[str]:
    """What keeps a search on CPU from being one native function; empty if nothing does.

    `search` makes a call of `minimize`, `maximize` or `argmin`, which is not run. Each
    entry names an operation and the line that it comes from. A search with any still works, but
    each of its steps goes through XLA's runtime, which can be several times slower.

    >>> import jaxevo as je
    >>> space, call = je.Box(0, 1, shape=3), dict(key=0, max_evals=999, algorithm=je.GA())
    >>> why_not_one_kernel(lambda: je.minimize(jnp.sum, space, **call))
    []
    >>> why_not_one_kernel(lambda: je.minimize(jnp.median, space, **call))[0].split()[0]
    'sort'
    """
    if not callable(search):
        raise TypeError(
            f"search is a {type(search).__name__}; pass the call as lambda: je.minimize(...)."
        )
    with layout(IN_TURN):
        traced = bare(jax.make_jaxpr(lambda: search())())
    calls = [each for each in equations(traced) if each.params.get("name") == WHOLE_SEARCH]
    if not calls:
        raise ValueError("search made no search; pass one such as lambda: je.minimize(...).")
    reasons = []
    for each in (each for call in calls for each in equations(bare(call.params["jaxpr"]))):
        if shares_out(each):
            continue  # what each thread runs comes next
        if each.primitive is not _kernel_call:
            reasons += [] if rules.fits_a_kernel(each) else [_described(each)]
        elif refusal := _refusal(bare(each.params["body"]), each.params["on_trial"]):
            reasons.append(f"XLA refuses it in a kernel: {refusal}")
    if not rules.JAX_IS_TESTED:
        reasons.append(_UNTESTED)
    return list(dict.fromkeys(reasons))


def _described(equation: JaxprEqn) -> str:
    dtype, line = rules.odd_dtype(equation), source_line(equation)
    return f"{name_of(equation)}{'' if dtype is None else f' in {dtype}'} at {line or '?'}"


def _reading_all(
    function: Callable[[list[Array]], PyTree], jaxpr: Jaxpr
) -> Callable[[list[Array]], PyTree]:
    """`function`, seeming to read every input: JAX 0.10 aborts on a kernel that ignores one."""

    outputs = [cast(Array, each.aval) for each in jaxpr.outvars]

    def call(flat: list[Array]) -> PyTree:
        def never() -> list[Array]:
            whole = whole_on_each_device(flat)
            firsts = [key_as_data(leaf).ravel()[0] != 0 for leaf in whole if leaf.size]
            seen = functools.reduce(jnp.logical_xor, firsts)
            # In one output alone, since XLA would compile the whole chain again for each.
            last = max((i for i, each in enumerate(outputs) if each.size), default=None)
            return [
                jnp.full(each.shape, seen if i == last else 0, each.dtype)
                for i, each in enumerate(outputs)
            ]

        def always() -> list[Array]:
            inputs = [leaf if leaf.size else jnp.zeros_like(leaf) for leaf in flat]
            leaves, trees[0] = jax.tree.flatten(function(inputs))
            return leaves

        trees: list[PyTree] = [None]
        leaves = lax.cond(unforeseeably_true(), always, never)
        return trees[0].unflatten(leaves)

    return call
