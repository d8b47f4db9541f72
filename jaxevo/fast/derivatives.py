"""The derivative of a step of a search, whatever tricks its program holds.

A step computes much that it then discards: 0 / 0 where nothing was learnt, inf - inf among bad
values, the root of a gap of 0. JAX would multiply such a slope by a tangent of 0, and get NaN. So
a step is linearised in its plain form, and a slope that is not finite counts as 0.

All this is in a `custom_jvp` rule, so a search that is not differentiated never meets it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxevo._core.context import own_settings
from jaxevo._core.jax_internals import (
    ClosedJaxpr,
    JaxprEqn,
    Literal,
    Var,
    bare,
    jaxpr_as_fun,
    kind_of,
    under_a_transformation,
    without_shard_types,
)
from jaxevo.fast.cache import PROGRAMS, remembered
from jaxevo.fast.plain import plainly
from jaxevo.fast.programs import equations
from jaxevo.fast.replay import replayed
from jaxevo.types import PyTree

T = TypeVar("T")
Arrays = Sequence[Array]

_RECOMPUTING = "while", "checkpoint", "remat2"  # as a user's operator may hold them


def differentiable(function: Callable[..., T]) -> Callable[..., T]:
    """A jitted `function`, with that derivative in its arguments and in what it closes over."""

    def with_rule(equation: JaxprEqn, operands: list[Array]) -> Arrays | None:
        is_jit = equation.primitive.name == "jit"
        return _with_rule(equation.params["jaxpr"])(*operands) if is_jit else None

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        if not under_a_transformation():
            return function(*args)
        # In the trace, whatever an operator closes over has become an operand of the jit.
        program, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        outputs = replayed(with_rule, program, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


@remembered(PROGRAMS)
def _with_rule(program: ClosedJaxpr) -> Callable[..., Arrays]:
    run, linearised = jax.jit(jaxpr_as_fun(program)), jax.jit(functools.partial(_jvp, program))

    # JAX may call the rule after the caller's contexts have closed.
    def rule(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        moving = {i: each for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)}
        with own_settings(), without_shard_types():
            outputs, changes = linearised(primals, moving)
        return outputs, [changes.get(i, _no_tangent(each)) for i, each in enumerate(outputs)]

    function = jax.custom_jvp(lambda *inputs: run(*inputs))
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


def _no_tangent(array: Array) -> np.ndarray:
    return np.zeros(array.shape, jax.dtypes.float0)


def _jvp(
    program: ClosedJaxpr, inputs: Arrays, tangents: dict[int, Array]
) -> tuple[Arrays, dict[int, Array]]:
    """The outputs, and the tangents of the floats among them. Tangents go by their places."""

    def of_moving(moving: dict[int, Array]) -> tuple[dict[int, Array], Arrays]:
        outputs = plainly(program, *(moving.get(i, each) for i, each in enumerate(inputs)))
        return {i: each for i, each in enumerate(outputs) if _is_float(each)}, outputs

    tangents = {i: each for i, each in tangents.items() if _is_float(inputs[i])}
    _, linear, outputs = jax.linearize(of_moving, {i: inputs[i] for i in tangents}, has_aux=True)
    return outputs, _with_finite_slopes(linear, tangents)


def _finite(slope: Array) -> Array:
    return jnp.where(jnp.isfinite(slope), slope, 0) if _is_float(slope) else slope


def _with_finite_slopes(linear: Callable[[T], T], tangents: T) -> T:
    """`linear(tangents)`. It multiplies and divides by its leaves, which are the slopes."""
    program, shapes = jax.make_jaxpr(lambda f, t: f(t), return_shape=True)(linear, tangents)
    if any(each.primitive.name in _RECOMPUTING for each in equations(bare(program))):
        # These work their values out again from the leaves, so those must stay as they are.
        return linear(tangents)
    inputs = [*map(_finite, jax.tree.leaves(linear)), *jax.tree.leaves(tangents)]
    return jax.tree.unflatten(jax.tree.structure(shapes), replayed(_guarded, program, *inputs))


def _guarded(equation: JaxprEqn, operands: list[Array]) -> Arrays | None:
    """The slopes that no leaf shows to be infinite: a divisor of 0, and a constant."""
    name = equation.primitive.name
    if name == "div" and _is_float(operands[1]):
        tangent, divisor = operands
        return [tangent / jnp.where(jnp.abs(divisor) > 0, divisor, jnp.inf)]
    if name == "triangular_solve":
        matrix, tangent = operands
        is_hole = (matrix == 0) & jnp.eye(matrix.shape[-1], dtype=bool)
        return [equation.primitive.bind(jnp.where(is_hole, 1, matrix), tangent, **equation.params)]
    if name == "mul" and any(map(_is_bad_constant, equation.invars)):
        product = kind_of(equation.outvars[0])
        return [jnp.zeros(product.shape, product.dtype)]
    return None


def _is_bad_constant(atom: Var | Literal) -> bool:
    return isinstance(atom, Literal) and not np.all(np.isfinite(atom.val))
