"""The derivatives of an optimum. The search that found it plays no part.

At an optimum the Lagrangian L(z, p) is level in the unknowns z, whatever the data p. By the
implicit function theorem, L_zz dz = -L_zp dp (Fiacco, 1983). By the envelope theorem, the least
value changes by L_p dp. A variable that a bound holds is among the data.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.engine.gradients.certificate import Smoothness
from jaxevo.engine.gradients.model import Model
from jaxevo.engine.gradients.problem import Bounds, FlatProblem
from jaxevo.engine.gradients.tangents import unknown_tangent, with_tangent
from jaxevo.fast.linalg import product
from jaxevo.types import PyTree


class Data(NamedTuple):
    """What an optimum is a function of."""

    problem: FlatProblem
    held: Array  # where the variables are that are not free


class Optimum(NamedTuple):
    """What is known of one. None of it has a derivative."""

    unknowns: Array
    cost: Array
    inverse: Array  # of L_zz
    free: Array
    rows: Array
    is_used: Array
    reach: Array  # of a difference in each unknown
    smoothness: Smoothness

    @classmethod
    def of(cls, model: Model, bounds: Bounds, smoothness: Smoothness) -> "Optimum":
        unknowns = jnp.where(jnp.isfinite(model.unknowns), model.unknowns, 0)
        inverse = model.solve(jnp.diag(jnp.append(model.free, model.is_used)).astype(model.x.dtype))
        linear = jnp.tile(jnp.abs(unknowns[len(model.x) :]) + 1, (2, 1))  # so any step will do
        reach = jnp.concatenate([bounds.reach(model.x), linear], axis=1)
        inverse, cost = jnp.where(smoothness.is_smooth, inverse, 0), model.seen.cost
        return cls(
            unknowns, cost, inverse, model.free, model.rows, model.is_used, reach, smoothness
        )

    @classmethod
    def of_no_reals(cls, cost: Array, smoothness: Smoothness) -> "Optimum":
        none = jnp.zeros(0, cost.dtype)
        marks, rows = none.astype(bool), none.astype(int)
        return cls(
            none, cost, jnp.diag(none), marks, rows, marks, jnp.stack([none] * 2), smoothness
        )


def point_and_cost(data: Data, optimum: Optimum, on_failure: str) -> tuple[PyTree, Array]:
    """As functions of `data`, to any order."""
    inputs, rules = (data, optimum), _Rules(on_failure == "nan")
    options = jax.tree.map(lambda leaf: rules.option(leaf, optimum), data.problem.point)
    x = rules.unknowns(inputs)[: len(data.held)]
    point = dataclasses.replace(data.problem, point=options).point_at(x)
    return point, with_tangent(optimum.cost, inputs, rules.of_cost)


Inputs = tuple[Data, Optimum]


class _Rules(NamedTuple):
    """Each rule calls the others for what it reads, which gives the higher derivatives."""

    fails_with_nan: bool

    def unknowns(self, inputs: Inputs) -> Array:
        return with_tangent(inputs[1].unknowns, inputs, self._of_unknowns)

    def option(self, chosen: Array, optimum: Optimum) -> Array:
        """A discrete part, which moves only as its option does."""

        def rule(inputs: tuple[Array, Array], moves: PyTree) -> Array:
            return self._if(inputs[1], lambda move: move, moves[0], inputs[0])

        is_real = jnp.issubdtype(chosen.dtype, np.floating)
        return (
            with_tangent(chosen, (chosen, optimum.smoothness.is_smooth), rule)
            if is_real
            else chosen
        )

    def _inverse(self, inputs: Inputs) -> Array:
        return with_tangent(inputs[1].inverse, inputs, self._of_inverse)

    def of_cost(self, inputs: Inputs, moves: Inputs) -> Array:
        rule = functools.partial(_change, inputs, self.unknowns(inputs), None, order=0)
        cost = with_tangent(inputs[1].cost, inputs, self.of_cost)
        return self._if(inputs[1].smoothness.is_stationary, rule, moves[0], cost)

    def _of_unknowns(self, inputs: Inputs, moves: Inputs) -> Array:
        unknowns, free = self.unknowns(inputs), inputs[1].free

        def rule(moves: Data) -> Array:
            move = -product(self._inverse(inputs), _change(inputs, unknowns, None, moves, order=1))
            if moves.held is None:
                return move
            return move.at[: len(free)].add(jnp.where(free, 0, moves.held))

        return self._if(inputs[1].smoothness.is_smooth, rule, moves[0], unknowns)

    def _of_inverse(self, inputs: Inputs, moves: Inputs) -> Array:
        inverse, move = self._inverse(inputs), self._of_unknowns(inputs, moves)

        def rule(moves: tuple[Array, Data]) -> Array:
            change = _change(inputs, self.unknowns(inputs), *moves, order=2)
            return -product(inverse, product(change, inverse))

        return _only_if(inputs[1].smoothness.is_smooth, rule, (move, moves[0]))

    def _if(self, holds: Array, rule: Callable[..., Array], moves: PyTree, value: Array) -> Array:
        """The tangent of `value`: by `rule` if its theorem `holds`, and otherwise NaN or zero."""
        tangent = _only_if(holds, rule, moves)
        if not self.fails_with_nan:
            return tangent
        # The factor is 1, and makes the next derivative unknown too.
        one = 1 + jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0)
        return tangent + unknown_tangent(moves, ~holds, value) * one


def _only_if(holds: Array, rule: Callable[..., Array], moves: PyTree) -> Array:
    """`rule(moves)` or zero. Its own NaN is cut off at both ends, for either mode."""
    return jnp.where(holds, rule(jax.tree.map(lambda move: jnp.where(holds, move, 0), moves)), 0)


def _change(inputs: Inputs, unknowns: Array, move: Array | None, moves: Data, order: int) -> Array:
    """How the Lagrangian's derivative of that `order` in the unknowns changes with the moves."""
    data, optimum = inputs
    structure: PyTree = jax.tree.structure(data)
    holds = optimum.smoothness.is_smooth if order else optimum.smoothness.is_stationary
    own_moves = structure.flatten_up_to(moves)
    leaves = [  # as in `_only_if`, for the next derivative
        leaf if own is None else jnp.where(holds, leaf, lax.stop_gradient(leaf))
        for leaf, own in zip(jax.tree.leaves(data), own_moves, strict=True)
    ]

    def lagrangian(inputs: list[Array]) -> Array:
        unknowns, _, free, rows, is_used, *leaves = inputs
        x, multipliers = jnp.split(unknowns, [len(free)])
        problem, held = structure.unflatten(leaves)
        cost, excess = problem.values(jnp.where(free, x, held))
        return cost + jnp.sum(multipliers * jnp.where(is_used, excess[rows], 0))

    fixed = optimum.reach, optimum.free, optimum.rows, optimum.is_used
    all_moves = [move, *[None] * len(fixed), *own_moves]
    return data.problem.scalar(lagrangian).change([unknowns, *fixed, *leaves], all_moves, order)
