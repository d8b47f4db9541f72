"""One run's problem as a function of a flat vector of its real variables."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.engine.gradients.modes import Mode, ScalarFunction, by_any_mode, holds_a_solver
from jaxevo.engine.run.outputs import LIMITS, Outputs, joined
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.traced_function import TracedFunction
from jaxevo.types import Args, PyTree


class Bounds(NamedTuple):
    lower: Array
    upper: Array
    scale: Array
    whole: Array  # integer variables, which do not move

    def lengths(self, x: Array) -> Array:
        """What each variable is rounded against: itself, or constants that it may be added to."""
        return jnp.abs(x) + jnp.minimum(self.scale, 1) / 8

    def reach(self, x: Array, stretch: Array | float = 1.0) -> Array:
        """How far a central difference goes below `x`, and how far above."""
        eps, length = np.finfo(x.dtype).eps, jnp.minimum(self.lengths(x), self.scale)
        step = stretch * eps ** (1 / 3) * length * ~self.whole
        moves = jnp.clip(x + jnp.stack([-step, step]), self.lower, self.upper) - x
        # The way to a bound is rounded, and so may lead past it.
        is_inside = jnp.clip(x + moves, self.lower, self.upper) == x + moves
        return jnp.abs(moves) * jnp.where(is_inside, 1, 1 - 4 * eps)


class Expansion(NamedTuple):
    """A problem at one point. The Lagrangian is the cost plus `multipliers` times `excess`."""

    x: Array
    multipliers: Array
    cost: Array
    excess: Array  # the constraints' values, and then the equalities'
    gradient: Array  # of the Lagrangian
    jacobian: Array  # of `excess`
    hessian: Array  # of the Lagrangian


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatProblem:
    """Its arrays are all that the objective and the constraints read."""

    functions: dict[str, TracedFunction]
    args: Args
    point: PyTree  # whose discrete parts are held
    is_real: tuple[bool, ...] = dataclasses.field(metadata={"static": True})  # each of its leaves
    sign: int = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, task: Task, run_args: Args, point: PyTree) -> "FlatProblem":
        is_real = tuple(jax.tree.leaves(task.space._which_are_real(point)))
        return cls(
            task.functions, task.args + run_args, point, is_real, task.sign, task.space.dtype
        )

    @property
    def is_solver(self) -> bool:
        return any(holds_a_solver(each.code.jaxpr) for each in self.functions.values())

    def scalar(self, function: Callable[[list[Array]], Array]) -> ScalarFunction:
        """For a `function` that is made of this problem's."""
        has_branch = any(each.code.cost_varies for each in self.functions.values())
        return ScalarFunction(function, self.is_solver, has_branch)

    @property
    def is_equality(self) -> np.ndarray:
        """For each entry of the excess."""
        given = [each.code.outputs.limits for each in self.functions.values()]
        sizes = [sum(each[name].size for each in given if name in each) for name in LIMITS]
        return np.repeat([False, True], sizes)

    @property
    def variables(self) -> Array:
        """The real ones of `point`."""
        leaves = zip(jax.tree.leaves(self.point), self.is_real, strict=True)
        parts = [jnp.ravel(leaf) for leaf, is_real in leaves if is_real]
        return jnp.concatenate([jnp.zeros(0, self.dtype), *parts])

    def point_at(self, x: Array) -> PyTree:
        """`point` with those real variables."""
        (leaves, tree), start = jax.tree.flatten(self.point), 0
        for i in np.flatnonzero(self.is_real):
            size = leaves[i].size
            leaves[i], start = x[start : start + size].reshape(leaves[i].shape), start + size
        return jax.tree.unflatten(tree, leaves)

    def outputs(self, x: Array) -> Outputs:
        point, functions = self.point_at(x), dict(self.functions)
        return joined(
            f(point, *self.args) for f in (functions.pop("objective"), *functions.values())
        )

    def values(self, x: Array) -> tuple[Array, Array]:
        """The cost and the excess."""
        found = self.outputs(x)
        excess = jnp.concatenate([x[:0], *(part.astype(x.dtype) for part in found.limits.values())])
        return self.sign * found.fun.astype(x.dtype).ravel()[0], excess

    def _slope_by(self, mode: Mode, x: Array, multipliers: Array) -> tuple[Array, PyTree]:
        def lagrangian(x: Array) -> tuple[Array, PyTree]:
            cost, excess = self.values(x)
            return cost + jnp.sum(multipliers * excess), (cost, excess)

        return mode(lagrangian, has_aux=True)(x)

    def slope(self, x: Array, multipliers: Array) -> tuple[Array, tuple[Array, Array]]:
        """The Lagrangian's gradient, and the `values`."""
        compute = lambda first, _: self._slope_by(first, x, multipliers)  # noqa: E731
        return by_any_mode(compute, len(x), self.is_solver)

    def expansion(self, x: Array, multipliers: Array, reach: Array) -> Expansion:
        """`reach` is for a problem that has no second derivative but by differences."""

        def compute(first: Mode, later: Mode) -> Expansion:
            def slopes(x: Array) -> PyTree:
                gradient, (cost, excess) = self._slope_by(first, x, multipliers)
                return (excess, gradient), (cost, excess, gradient)

            (jacobian, hessian), found = later(slopes, has_aux=True)(x)
            cost, excess, gradient = found
            hessian = (hessian + hessian.T) / 2
            return Expansion(x, multipliers, cost, excess, gradient, jacobian, hessian)

        return by_any_mode(compute, len(x), self.is_solver, reach)
