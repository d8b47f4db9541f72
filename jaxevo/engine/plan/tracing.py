"""Tracing the user's code at every call, so that a program is known by what it computes."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core import checks, precision
from jaxevo._core.arrays import is_key, key_as_data
from jaxevo._core.contents import arrays_in
from jaxevo._core.context import full_precision
from jaxevo._core.function import Function
from jaxevo._core.jax_internals import (
    ClosedJaxpr,
    Jaxpr,
    alone,
    bare,
    evaluated,
    jaxpr_as_fun,
    kind_of,
    without_shard_types,
)
from jaxevo._core.settings import Settings
from jaxevo.engine.plan.statics import Statics
from jaxevo.engine.run import steps
from jaxevo.engine.run.outputs import WAYS_TO_RETURN_MORE, Outputs, is_uneven
from jaxevo.engine.run.shapes import signature, stand_in
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.traced_function import Code, TracedFunction
from jaxevo.engine.run.values import refuse_booleans
from jaxevo.fast.cache import PROGRAMS, remembered
from jaxevo.fast.forms import by_value, form_of, has_custom_derivative
from jaxevo.fast.layouts import as_asked, settled_as, settled_layout
from jaxevo.fast.meshes import left_mesh, mesh_of_data, mesh_of_program
from jaxevo.fast.programs import equations, has_reverse_rule
from jaxevo.fast.rewrites import for_the_kernel
from jaxevo.types import Args, Objective, PyTree

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_LARGEST_CONSTANT = 2**12  # bytes; XLA can fold a small one, and a large one goes in as data


def traced(
    name: str,
    function: Objective,
    x: PyTree,
    args: Args,
    statics: Statics,
    order: int,
    has_aux: bool,
) -> TracedFunction:
    """`function(x, *args)` for arguments of those shapes, and its derivatives up to `order`."""
    whole = Function.of(function)
    precision.check_data(f"the data of {name}", whole)
    held, rest = jax.tree.flatten(whole)
    uneven = list[bool]()

    def call(held: list[Array], x: PyTree, args: Args) -> Outputs:
        """JAX would keep the function itself for good, if it were among the arguments."""
        returned = _call(name, jax.tree.unflatten(rest, held), x, statics.put_back(args))
        given = Outputs.of(name, returned, has_aux)
        outputs = _as_arrays(name, given)
        uneven.append(is_uneven(given.fun))
        return outputs

    with as_asked(), without_shard_types(), full_precision():
        trace, outputs = _trace(call, stand_in(signature((held, x, args))))
        _check_constants(name, (function, *statics.leaves), trace.consts)
        fixed = [_copy(each) if _is_fixed(each) else None for each in trace.consts]
        data = [each for each in trace.consts if not _is_fixed(each)] + held
        rules = _custom_derivatives(trace, order)
        constants = tuple(None if each is None else by_value(each) for each in fixed)
        whole_form = (form_of(bare(trace)), constants), rules, jax.tree.structure(outputs)
        shared = _slot((whole_form, any(uneven)))
        shared[:] = shared or [_code(whole_form, trace, fixed, name, outputs, any(uneven))]
    return TracedFunction(data, shared[0])


@remembered(4 * PROGRAMS)
def _slot(form: Hashable) -> list[PyTree]:
    """Room for the one object that stands for `form`, and is far quicker to compare."""
    return []


def _trace(function: Callable[..., Outputs], shapes: Args) -> tuple[ClosedJaxpr, Outputs]:
    """Without the caller's mesh, unless the function cannot do without it."""
    try:
        return jax.make_jaxpr(function, return_shape=True)(*shapes)
    except Exception:
        if (mesh := left_mesh()) is None:
            raise
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.make_jaxpr(function, return_shape=True)(*shapes)


def _call(name: str, function: Function, x: PyTree, args: Args) -> PyTree:
    try:
        return function(x, *args)
    except Exception as error:
        advice = f"If it is ordinary Python or NumPy code, pass je.host({name}) instead."
        if isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE):
            raise TypeError(
                f"JAX cannot trace {name}={function!r}: it needs concrete values. {advice}"
            ) from error
        error.add_note(f"Raised while JAX traced {name}={function!r}. {advice}")
        raise


def _as_arrays(name: str, given: Outputs) -> Outputs:
    parts = given.limits | {name: getattr(given, name)}
    arrays = {part: _as_one_array(part, value) for part, value in parts.items()}
    return Outputs(**arrays, aux=jax.tree.map(_leaf_of_aux, given.aux))


def _leaf_of_aux(leaf: PyTree) -> Array:
    """In a type that is not weak, and that a file can hold."""
    try:
        array = jnp.asarray(key_as_data(leaf))
    except (TypeError, ValueError, OverflowError):
        raise TypeError(
            f"fun returned {leaf!r:.200} in its aux, which may hold only numbers and arrays that "
            "JAX takes, in dicts, tuples or other pytrees."
        ) from None
    return jnp.asarray(array, array.dtype if array.dtype.kind in "biufc" else np.float32)


def _as_one_array(name: str, value: PyTree) -> Array:
    """Several values may come in a list, or constraints in any pytree, whatever their shapes."""

    def is_part(node: object) -> bool:
        return node is None or (name == "fun" and not isinstance(node, list | tuple))

    leaves = jax.tree.leaves(value, is_part)
    try:
        parts = [jnp.asarray(float(leaf) if type(leaf) is int else leaf) for leaf in leaves]
    except (TypeError, ValueError, OverflowError):
        more = f" {WAYS_TO_RETURN_MORE}" * (name == "fun")
        raise TypeError(f"{name} returned {value!r}; it must return numbers.{more}") from None
    for part in parts:
        if jnp.iscomplexobj(part) or is_key(part):
            raise TypeError(f"{name} returned {part.dtype} values; it must return real numbers.")
        refuse_booleans(name, part)
    if jax.tree_util.all_leaves([value]):
        return parts[0]
    return jnp.concatenate([part.ravel() for part in parts] or [jnp.zeros(0)])


def _is_fixed(constant: PyTree) -> bool:
    if checks.is_traced(constant) or is_key(constant) or mesh_of_data(constant):
        return False
    return np.size(constant) * constant.dtype.itemsize <= _LARGEST_CONSTANT


def _copy(constant: PyTree) -> np.ndarray:
    return np.array(np.asarray(constant))


def _check_constants(name: str, read: object, constants: list[PyTree]) -> None:
    """JAX has narrowed them already, so look for the arrays that they came from."""
    narrowed = [each for each in constants if not (checks.is_traced(each) or is_key(each))]
    for each in arrays_in(read) if narrowed else ():
        if each.dtype.itemsize == 8 and each.dtype.kind in "fi":
            alike = [np.ravel(own) for own in narrowed if own.size == each.size]
            with np.errstate(over="ignore", invalid="ignore"):
                used = any(
                    np.array_equal(own, each.ravel().astype(own.dtype), True) for own in alike
                )
            if used:
                precision.check_data(f"an array that {name} reads", each)


def _shape_of(kind: PyTree) -> jax.ShapeDtypeStruct:
    split = kind.sharding if kind.sharding.mesh.explicit_axes else None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=split)


def _opened(trace: ClosedJaxpr) -> tuple[Callable[..., PyTree], list[jax.ShapeDtypeStruct]]:
    """`trace` as a function of its constants and then its inputs; and the shapes of those."""
    held, kinds = len(trace.consts), [*map(jax.typeof, trace.consts), *trace.in_avals]
    shapes = [_shape_of(kind) for kind in kinds]
    return lambda *flat: evaluated(bare(trace), flat[:held], *flat[held:]), shapes


def _code(
    whole_form: tuple[Hashable, ...],
    trace: ClosedJaxpr,
    fixed: list[np.ndarray | None],
    name: str,
    outputs: Outputs,
    is_uneven: bool,
) -> Code:
    """`fixed` has each constant's value, or None for one that comes first among the arguments."""
    # Traced again, or on JAX 0.12 it would keep this call's arrays and tracers alive.
    function, shapes = _opened(trace)
    jaxpr = jax.make_jaxpr(function)(*shapes)

    def code_of(function: Callable[..., list[Array]], for_few: Code | None = None) -> Code:
        def call(*flat: Array) -> Outputs:
            given = iter(flat)
            constants = [next(given) if each is None else each for each in fixed]
            return jax.tree.unflatten(jax.tree.structure(outputs), function(*constants, *given))

        call.__name__ = name
        form, lasting = whole_form[0], (whole_form, is_uneven, function is in_loops)
        return Code(form, lasting, bare(jaxpr), outputs, jax.jit(call), mesh, is_uneven, for_few)

    mesh = mesh_of_program(bare(trace))
    in_loops = None if mesh else for_the_kernel(bare(jaxpr), jaxpr.consts)
    return code_of(jaxpr_as_fun(jaxpr), code_of(in_loops) if in_loops else None)


def _retraced(jaxpr: Jaxpr) -> ClosedJaxpr:
    shapes = [_shape_of(kind_of(each)) for each in jaxpr.invars]
    return jax.make_jaxpr(lambda *flat: evaluated(jaxpr, [], *flat))(*shapes)


def _custom_derivatives(trace: ClosedJaxpr, order: int) -> Hashable:
    """The form of the derivatives, where two functions with equal values could differ in them."""
    if order == 0 or not any(map(has_custom_derivative, equations(bare(trace)))):
        return None

    def in_reverse(function: Callable[..., Array], *flat: Array) -> Array:
        slopes = jax.grad(lambda flat: jnp.sum(function(*flat)), allow_int=True)(flat)
        return jnp.asarray(sum(jnp.sum(s) for s in slopes if s.dtype != jax.dtypes.float0))

    def forward(function: Callable[..., Array], *flat: Array) -> Array:
        def moved(step: Array) -> Array:
            is_real = (jnp.issubdtype(a.dtype, np.inexact) for a in flat)
            return function(*(a + step.astype(a.dtype) if next(is_real) else a for a in flat))

        return jax.jacfwd(moved)(jnp.zeros(()))

    def forms_of(trace: ClosedJaxpr) -> tuple[Hashable, ...]:
        forms, (opened, shapes) = list[Hashable](), _opened(trace)

        def of_all_outputs(*flat: Array) -> Array:
            reals = [each for each in opened(*flat) if jnp.issubdtype(each.dtype, np.floating)]
            return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, reals)])

        function: Callable[..., Array] = of_all_outputs
        # Forward mode is quicker to trace, and has a rule for every loop.
        derivative = in_reverse if has_reverse_rule(bare(trace)) else forward
        for _ in range(order):
            function = functools.partial(derivative, function)
            try:
                trace = jax.make_jaxpr(function)(*shapes)
            except Exception:  # the search does without this derivative, or refuses the function
                break
            forms.append(form_of(bare(trace), trace.consts))
        return tuple(forms)

    # A function that has no derivative in all its inputs at once may have one in some of them.
    ruled = filter(has_custom_derivative, equations(bare(trace)))
    return forms_of(trace) or tuple(forms_of(_retraced(alone(bare(trace), each))) for each in ruled)


def has_users_code(setting: object) -> bool:
    """Whether an algorithm, or a setting of one, holds anything but jaxevo's own and numbers."""
    if isinstance(setting, Function):
        return has_users_code(setting.unwrap())
    if isinstance(setting, functools.partial):
        return has_users_code((setting.func, *setting.args, *setting.keywords.values()))
    if isinstance(setting, tuple):
        return any(map(has_users_code, setting))
    if isinstance(setting, Settings) and has_users_code(tuple(vars(setting).values())):
        return True
    if isinstance(setting, str | int | float | np.ndarray | np.generic | jax.Array | None):
        return False
    return not str(getattr(setting, "__module__", "")).startswith("jaxevo.")


def with_current_algorithm(task: Task) -> Task:
    """`task`, marked with what an algorithm, operator or optimiser of the user's now computes."""
    if not has_users_code(task.algorithm):
        return task
    form = signature(task)
    with without_shard_types(), settled_as(settled_layout()):
        # A new function each time, or JAX would answer from its cache.
        trace = jax.make_jaxpr(lambda task: steps.of_the_algorithm(task))(stand_in(form))
    shared = _slot((form, form_of(bare(trace), trace.consts)))
    shared[:] = shared or [object()]
    return dataclasses.replace(task, version=shared[0])
