"""Reading a traced program."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax import Array

from jaxevo._core.jax_internals import Jaxpr, JaxprEqn, bare, evaluated, programs_in
from jaxevo.types import PyTree

T = TypeVar("T")


def closed(
    function: Callable[..., T], *args: PyTree
) -> tuple[Callable[[list[Array]], T], list[Array], Jaxpr]:
    """`function` over one flat list that includes what it closes over; the list; the jaxpr."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    held = len(traced.consts)

    def call(flat: list[Array]) -> T:
        outputs = evaluated(bare(traced), flat[:held], *flat[held:])
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call, [*traced.consts, *jax.tree.leaves(args)], bare(traced)


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """The programs inside an equation. Of one for each platform, the CPU's."""
    inner = programs_in(equation)
    if platforms := equation.params.get("branches_platforms"):
        return [inner[next(i for i, p in enumerate(platforms) if p is None or "cpu" in p)]]
    return inner


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation that a CPU would run, inner ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for each in inner_programs(equation):
            yield from equations(each)


def cost_varies(jaxpr: Jaxpr) -> bool:
    """Whether the time that a program takes may depend much on its data."""
    has_branch = any(each.primitive.name in ("while", "cond") for each in equations(jaxpr))
    return has_branch or has_callback(jaxpr)


def has_callback(jaxpr: Jaxpr) -> bool:
    return any("callback" in each.primitive.name for each in equations(jaxpr))


def has_reverse_rule(jaxpr: Jaxpr) -> bool:
    """Whether it holds a `custom_vjp`, which rules out forward mode."""
    return any(each.primitive.name == "custom_vjp_call" for each in equations(jaxpr))
