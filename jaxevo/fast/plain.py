"""The plain forms of loops and branches, which reverse mode can follow under any `vmap`.

A loop of unknown length has no reverse-mode derivative. One that is known to end within so many
turns says so with `at_most`, which adds a name to the trace and no operation.
"""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevo._core.jax_internals import ClosedJaxpr, JaxprEqn, kind_of, scopes_of
from jaxevo.fast.replay import replayed


def at_most(turns: int) -> AbstractContextManager[None]:
    """A context for one `lax.while_loop` or `lax.fori_loop` that ends within that many `turns`."""
    return jax.named_scope(f"at_most_{turns}_turns")


def plainly(program: ClosedJaxpr, *inputs: Array) -> list[Array]:
    """The outputs of `program`, by every branch and by every turn that a loop may take."""
    return replayed(_plain_form, program, *inputs)


def _plain_form(equation: JaxprEqn, operands: list[Array]) -> Sequence[Array] | None:
    name, params = equation.primitive.name, equation.params
    if name not in ("cond", "while") or not _makes_floats(equation):
        return None
    if name == "cond":  # of one for each platform, the compiler keeps a single branch
        return None if params.get("branches_platforms") else _every_branch(equation, *operands)
    bounds = re.findall(r"at_most_(\d+)_turns", scopes_of(equation))
    return _every_turn(equation, int(bounds[-1]), operands) if bounds else None


def _makes_floats(equation: JaxprEqn) -> bool:
    return any(jnp.issubdtype(kind_of(each).dtype, jnp.inexact) for each in equation.outvars)


def _every_branch(equation: JaxprEqn, index: Array, *operands: Array) -> list[Array]:
    """`vmap` would put a `stop_gradient` into a branch's derivative, which has no transpose."""
    outcomes = [plainly(branch, *operands) for branch in equation.params["branches"]]
    return [_one_of(index, *cases) for cases in zip(*outcomes, strict=True)]


def _one_of(index: Array, *cases: Array) -> Array:
    """A loop that was traced under `vmap` has an `index` for each item along the leading axes."""
    if all(case is cases[0] for case in cases):
        return cases[0]
    index = lax.broadcast_in_dim(index, jnp.shape(cases[0]), range(jnp.ndim(index)))
    return lax.select_n(index, *cases)


def _every_turn(equation: JaxprEqn, turns: int, operands: list[Array]) -> list[Array]:
    params = equation.params
    for_test, both = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def turn(carry: list[Array]) -> list[Array]:
        (holds,) = plainly(params["cond_jaxpr"], *operands[:for_test], *carry)
        later = plainly(params["body_jaxpr"], *operands[for_test:both], *carry)
        return [_one_of(holds, old, new) for old, new in zip(carry, later, strict=True)]

    if turns == 1:
        return turn(operands[both:])
    return lax.scan(lambda carry, _: (turn(carry), None), operands[both:], length=turns)[0]
