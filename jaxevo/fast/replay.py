"""Running a traced program again, with other operations in the places of some."""

import functools
from collections.abc import Callable, Sequence

import jax
from jax import Array

from jaxevo._core.jax_internals import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    alone,
    bare,
    evaluated,
)

#: An equation's outputs from its operands, or None to leave it as it is.
Substitute = Callable[[JaxprEqn, list[Array]], Sequence[Array] | None]


def replayed(substitute: Substitute, program: ClosedJaxpr, *inputs: Array) -> list[Array]:
    """The outputs of `program`. The bodies of its jits, scans and branches are replayed too."""
    altered = functools.partial(_with_replayed_bodies, substitute)
    return substituted(substitute, bare(program), [*program.consts, *inputs], altered)


def substituted(
    substitute: Substitute,
    jaxpr: Jaxpr,
    inputs: Sequence[Array],
    altered: Callable[[JaxprEqn], JaxprEqn] = lambda equation: equation,
) -> list[Array]:
    """The outputs of `jaxpr`, whose constants come first among the `inputs`.

    Its jits are opened, and any other equation without a substitute runs as `altered` gives it.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        outputs = substitute(equation, operands)
        if outputs is None and equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            outputs = substituted(substitute, bare(inner), [*inner.consts, *operands], altered)
        if outputs is None:
            own = alone(jaxpr, altered(equation))
            outputs = evaluated(own, [], *map(read, own.invars))
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _with_replayed_bodies(substitute: Substitute, equation: JaxprEqn) -> JaxprEqn:
    def again(body: ClosedJaxpr) -> ClosedJaxpr:
        # A body may hold no constants of its own, so a jit holds them.
        function = jax.jit(functools.partial(replayed, substitute, body))
        return jax.make_jaxpr(function)(*body.in_avals)

    name, params = equation.primitive.name, equation.params
    if name == "scan":
        return equation.replace(params=params | {"jaxpr": again(params["jaxpr"])})
    if name == "cond":
        return equation.replace(params=params | {"branches": tuple(map(again, params["branches"]))})
    return equation
