"""What else the objective gives at an optimum, with its derivative."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.engine.gradients.modes import as_reals, from_reals
from jaxevo.engine.gradients.problem import FlatProblem
from jaxevo.engine.gradients.tangents import with_tangent
from jaxevo.engine.storage import trees
from jaxevo.types import PyTree


def aux_at(problem: FlatProblem, x: Array) -> PyTree:
    """In plain containers, as a function of `x` and of all that the objective reads."""
    if problem.functions["objective"].code.outputs.aux is None:
        return None
    if not problem.is_solver:
        return trees.plain(problem.outputs(x).aux)
    # A solver may lack the mode that the caller asks for, even if no loss reads this aux.
    aux = lax.stop_gradient(problem).outputs(lax.stop_gradient(x)).aux
    leaves, tree = jax.tree.flatten(aux)
    moving = [_by_any_mode(problem, x, number, leaf) for number, leaf in enumerate(leaves)]
    return trees.plain(jax.tree.unflatten(tree, moving))


def _by_any_mode(problem: FlatProblem, x: Array, number: int, leaf: Array) -> Array:
    """The `leaf` of aux that has that `number`, with a derivative for each of its entries."""
    if not (leaf.size and jnp.issubdtype(leaf.dtype, np.inexact)):
        return leaf
    (data, tree), dtype = jax.tree.flatten(problem), leaf.real.dtype

    def entry(inputs: list[Array]) -> Array:
        x, place, *data = inputs
        aux = jax.tree.unflatten(tree, data).outputs(x).aux
        return as_reals([jax.tree.leaves(aux)[number]], dtype)[place]

    scalar = problem.scalar(entry)

    def with_rule(value: Array, place: Array) -> Array:
        return with_tangent(value, [x, place, *data], functools.partial(scalar.change, order=0))

    reals = as_reals([leaf], dtype)
    found = jax.vmap(with_rule)(reals, jnp.arange(len(reals)))
    return from_reals(found, [leaf])[0]
