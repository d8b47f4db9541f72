"""What `argmin` cannot differentiate, refused before its search starts."""

from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevo._core.jax_internals import without_shard_types
from jaxevo.engine.gradients.problem import FlatProblem
from jaxevo.engine.gradients.tangents import with_tangent
from jaxevo.engine.plan.data import one_row
from jaxevo.engine.plan.request import Request
from jaxevo.engine.plan.setup import check_space
from jaxevo.engine.run.host.marks import Host
from jaxevo.engine.run.noise import Noisy
from jaxevo.engine.run.shapes import Signature, signature, stand_in
from jaxevo.fast.cache import PROGRAMS, remembered
from jaxevo.spaces import BitCoded, Space
from jaxevo.types import Objective, PyTree

MAX_VARIABLES = 4096  # the Hessian is dense


def _refuse(what: str, fix: str) -> NoReturn:
    raise TypeError(
        f"argmax and argmin cannot differentiate through {what}; {fix}, or use minimize."
    )


def check_call(space: Space, *functions: Objective | None) -> None:
    for function in functions:
        if isinstance(function, Noisy):
            _refuse("a noisy objective", "average it over fixed keys")
        if isinstance(function, Host):
            _refuse("a host function", "write it with JAX")
    check_space(space)
    if space._reals > MAX_VARIABLES:
        fix = f"keep to {MAX_VARIABLES:,}, as the Hessian is dense"
        _refuse(f"{space._reals:,} variables", fix)


def check_request(request: Request) -> None:
    task, given = request.task, request.setup.space
    if task.algorithm.several_objectives:
        _refuse("several objectives", "minimise a weighted sum")
    if isinstance(task.space, BitCoded):
        _refuse("real variables that are searched as bits", "search a Box, with algorithm left out")
    problem = FlatProblem.of(task, one_row(request.run_args), task.point)
    if given._reals and not any(problem.is_real):
        _refuse(repr(given), "search a Box")
    if request.mesh is None:
        _check_derivatives(problem, (task.functions, task.args + request.run_args))


def _check_derivatives(problem: FlatProblem, read: PyTree) -> None:
    """In the variables now; and in what the functions `read`, as soon as JAX asks for that."""
    form = signature(problem)
    _trace_derivative(form, None)

    def rule(_: PyTree, moves: PyTree) -> Array:
        leaves = jax.tree.leaves(moves, is_leaf=lambda node: node is None)
        _trace_derivative(form, tuple(move is not None for move in leaves))
        return jnp.zeros(())

    with without_shard_types():
        with_tangent(jnp.zeros(()), jax.tree.leaves(read), rule)


@remembered(4 * PROGRAMS)
def _trace_derivative(form: Signature, moving: tuple[bool, ...] | None) -> None:
    """In those of a problem's first leaves that are `moving`, or else in its variables."""

    def derivative(problem: FlatProblem) -> Array:
        (leaves, tree), x = jax.tree.flatten(problem), problem.variables

        def total(inputs: list[Array]) -> Array:
            cost, excess = jax.tree.unflatten(tree, inputs[2:]).values(inputs[0])
            return cost + jnp.sum(excess)

        inputs = [x, x, *leaves]
        marks = dict(enumerate((len(x) > 0,) if moving is None else (False, False, *moving)))
        moves = [each if marks.get(i) else None for i, each in enumerate(inputs)]
        if not any(marks.values()):
            return x
        return problem.scalar(total).by_tensor(inputs, lax.stop_gradient(moves))

    with without_shard_types():
        jax.eval_shape(derivative, stand_in(form))
