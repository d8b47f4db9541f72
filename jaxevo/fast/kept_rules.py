"""Keeping the rule of each `custom_jvp` for a second derivative.

When an older JAX linearises a `scan`, it puts each such function's body in its place. The next
derivative then follows the body, and that of `powers.exp`, which works on bits, is wrong in
silence. JAX does not look inside a primitive, so each call in a step's derivative becomes one.

The step itself stays open. In a primitive it would be hidden from `checkify` and from named axes,
even in a program that takes no derivative.
"""

from collections.abc import Callable, Sequence

import jax
from jax import Array

from jaxevo._core.jax_internals import (
    VERSION,
    ClosedJaxpr,
    JaxprEqn,
    ProgramCall,
    Var,
    ad,
    alone,
    bare,
    batching,
    evaluated,
    jaxpr_as_fun,
    mlir,
)
from jaxevo.fast.replay import replayed
from jaxevo.types import PyTree

Arrays = Sequence[Array]

_DROPS_RULES = VERSION < (0, 12, 2)


def with_rule_kept(equation: JaxprEqn, operands: list[Array]) -> Arrays | None:
    """The outputs of a `custom_jvp` whose rule JAX might drop, and None for any other equation."""
    if not _DROPS_RULES or equation.primitive.name != "custom_jvp_call":
        return None
    own = alone(bare(equation.params["call_jaxpr"]), equation)
    pairs = zip(equation.invars, operands, strict=True)
    inputs = {atom: value for atom, value in pairs if isinstance(atom, Var)}
    return _sealed(lambda *flat: evaluated(own, [], *flat), *inputs.values())


def _sealed(function: Callable[..., Arrays], *inputs: Array) -> Arrays:
    program = jax.make_jaxpr(function)(*inputs)
    # JAX has to see a print, or a sum over a named axis.
    return function(*inputs) if program.effects else _kept_rule.bind(*inputs, program=program)


def _opened(*inputs: Array, program: ClosedJaxpr) -> Arrays:
    return jaxpr_as_fun(program)(*inputs)


def _jvp(primals: Arrays, tangents: PyTree, *, program: ClosedJaxpr) -> tuple[Arrays, Arrays]:
    """The function's own rule. It makes such calls too, and those on values are kept in turn."""
    moving = {i: each for i, each in enumerate(tangents) if not isinstance(each, ad.Zero)}

    def linearised(*inputs: Array) -> PyTree:
        def of_moving(moved: dict[int, Array]) -> Arrays:
            return _opened(*(moved.get(i, each) for i, each in enumerate(inputs)), program=program)

        return jax.linearize(of_moving, {i: inputs[i] for i in moving})

    forward, shapes = jax.make_jaxpr(linearised, return_shape=True)(*primals)
    leaves = replayed(with_rule_kept, forward, *primals)
    outputs, linear = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
    return outputs, linear(moving)


def _batched(inputs: Arrays, axes: Sequence[int | None], *, program: ClosedJaxpr) -> PyTree:
    outputs = _sealed(jax.vmap(jaxpr_as_fun(program), tuple(axes)), *inputs)
    return outputs, [0] * len(outputs)


_kept_rule = ProgramCall("kept_rule")
_kept_rule.def_abstract_eval(lambda *inputs, program: program.out_avals)
_kept_rule.def_impl(_opened)
mlir.register_lowering(_kept_rule, mlir.lower_fun(_opened))
ad.primitive_jvps[_kept_rule] = _jvp
batching.primitive_batchers[_kept_rule] = _batched
