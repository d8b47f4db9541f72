"""A loop that does its small, foreseeable work for all turns at once, before the first.

Side by side, each split of a key and each handful of random numbers is a launch of its own, and
XLA moves nothing out of a loop. Yet none of that depends on what the loop carries. Done ahead,
it is one launch for a whole block of steps. Large arrays of random numbers stay in the loop,
where they are never stored.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxevo._core.jax_internals import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    alone,
    bare,
    evaluated,
    programs_in,
)
from jaxevo.fast.programs import closed, equations

T = TypeVar("T")

# What a value depends on. Each kind includes the ones before it.
_NOTHING, _CLOSURE, _TURN, _CARRY = range(4)
_SMALL = 512  # the most elements of a value that is computed ahead
# These cost nothing where they are used, so it is their inputs that are worth storing.
_VIEWS = "broadcast_in_dim", "reshape", "squeeze", "random_wrap", "random_unwrap"


@dataclasses.dataclass(eq=False)
class _Value:
    depends_on: int
    source: "_Operation | None" = None
    size: int = 0


@dataclasses.dataclass(eq=False)
class _Operation:
    program: Jaxpr  # of one equation
    inputs: list[_Value]
    outputs: list[_Value]


def _acts(equation: JaxprEqn) -> bool:
    """Whether it does more than compute, and so must run at its own turn."""
    inner = (each for part in programs_in(equation) for each in equations(part))
    names = (each.primitive.name for each in itertools.chain([equation], inner))
    return bool(equation.effects) or any(name.endswith("callback") for name in names)


def _body_to_open(equation: JaxprEqn, kinds: set[int]) -> ClosedJaxpr | None:
    """The body of a call that may hold both small, foreseeable work and other work."""
    if equation.primitive.name == "jit" and {_TURN, _CARRY} <= kinds:
        return equation.params["jaxpr"]
    return None


class _Graph:
    """A program's operations in order."""

    def __init__(self) -> None:
        self.operations: list[_Operation] = []
        self.constants: dict[_Value, Array] = {}

    def constant(self, array: Array, depends_on: int) -> _Value:
        self.constants[value := _Value(depends_on)] = array
        return value

    def add(self, jaxpr: Jaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        """Take in `jaxpr` applied to `inputs`, and return its outputs."""
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Var | Literal) -> _Value:
            return self.constant(atom.val, _NOTHING) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            kinds = {known[atom].depends_on for atom in equation.invars if isinstance(atom, Var)}
            if inner := _body_to_open(equation, kinds):
                held = [self.constant(array, _NOTHING) for array in inner.consts]
                outputs = self.add(bare(inner), [*held, *map(read, equation.invars)])
            else:
                outputs = self._add_equation(jaxpr, equation, known)
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add_equation(
        self, whole: Jaxpr, equation: JaxprEqn, known: dict[Var, _Value]
    ) -> list[_Value]:
        own = alone(whole, equation)
        operation = _Operation(own, [known[var] for var in own.invars], [])
        kinds = [_CARRY if _acts(equation) else _NOTHING, *(v.depends_on for v in operation.inputs)]
        sizes = (getattr(var.aval, "size", _SMALL + 1) for var in equation.outvars)
        operation.outputs = [_Value(max(kinds), operation, size) for size in sizes]
        self.operations.append(operation)
        return operation.outputs

    def needed_for(
        self, wanted: Sequence[_Value], is_given: Callable[[_Value], bool]
    ) -> list[_Operation]:
        """The operations that make `wanted` from the values that are given."""
        missing, found = set(wanted), []
        for operation in reversed(self.operations):
            if any(value in missing and not is_given(value) for value in operation.outputs):
                found.append(operation)
                missing.update(operation.inputs)
        return found[::-1]

    def computed(self, wanted: Sequence[_Value], given: dict[_Value, Array]) -> list[Array]:
        arrays = self.constants | given
        for each in self.needed_for(wanted, given.__contains__):
            outputs = evaluated(each.program, [], *(arrays[v] for v in each.inputs))
            arrays.update(zip(each.outputs, outputs, strict=True))
        return [arrays[value] for value in wanted]


def _goes_ahead(value: _Value) -> bool:
    if value.source is None or value.depends_on == _CARRY:
        return False
    name = value.source.program.eqns[0].primitive.name
    if name == "optimization_barrier" and value.depends_on < _TURN:
        return True  # it is stored anyway, and never changes
    return value.depends_on > _NOTHING and value.size <= _SMALL and name not in _VIEWS


def loop_ahead(turns: int, body: Callable[[Array, T], T], tree: T) -> T:
    """`lax.fori_loop(0, turns, body, tree)`, which cannot be differentiated."""
    leaves = jax.tree.leaves(tree)
    _, flat, jaxpr = closed(body, np.int32(0), tree)
    if turns == 1 or jaxpr.effects:
        return lax.fori_loop(np.int32(0), np.int32(turns), body, tree)

    graph, turn, carried = _Graph(), _Value(_TURN), [_Value(_CARRY) for _ in leaves]
    closure = [graph.constant(array, _CLOSURE) for array in flat[: -len(leaves) - 1]]
    outputs = graph.add(jaxpr, [*closure, turn, *carried])
    in_loop = graph.needed_for(outputs, _goes_ahead)
    read = dict.fromkeys([*(value for each in in_loop for value in each.inputs), *outputs])
    fixed = [v for v in read if _goes_ahead(v) and v.depends_on < _TURN]
    varying = [turn, *(v for v in read if _goes_ahead(v) and v.depends_on == _TURN)]

    given = dict(zip(fixed, graph.computed(fixed, {}), strict=True))
    numbers = lax.iota(np.int32, turns)
    ahead = jax.vmap(lambda number: graph.computed(varying, given | {turn: number}))(numbers)

    def one_turn(leaves: list[Array], foreseen: list[Array]) -> tuple[list[Array], None]:
        now = dict(zip([*carried, *varying], [*leaves, *foreseen], strict=True))
        return graph.computed(outputs, given | now), None

    return jax.tree.unflatten(jax.tree.structure(tree), lax.scan(one_turn, leaves, ahead)[0])
