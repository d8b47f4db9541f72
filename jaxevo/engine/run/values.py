"""Objective values and constraint violations, and the one cost that orders them."""

import functools
import math
from collections.abc import Collection
from types import ModuleType
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core import precision
from jaxevo._core.cost import infeasible_cost, infeasible_floor
from jaxevo.algorithms import Algorithm, abilities
from jaxevo.algorithms.fit_values import Normal
from jaxevo.engine.run.outputs import WAYS_TO_RETURN_MORE
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage import trees
from jaxevo.fast import choose
from jaxevo.types import AnyArray, PyTree, Scalar

A = TypeVar("A", Array, np.ndarray)


class Values(NamedTuple):
    """What the user's functions say about some points."""

    fun: Array
    violation: Array | None  # None without constraints
    excess: Array | None = None  # each constraint's own value, if the algorithm takes them

    @property
    def aux(self) -> PyTree:
        """What else the objective gave. Only the values that `with_aux` makes have any."""
        return None


class _ValuesWithAux(NamedTuple):
    """A class apart, since algorithms of users' own may unpack the three fields of `Values`."""

    fun: Array
    violation: Array | None
    excess: Array | None
    aux: PyTree


def _with_keys(values: _ValuesWithAux) -> tuple[list[tuple[PyTree, PyTree]], None]:
    """The path of `aux` says how it is nested, which for a host function only a file may know."""
    names = *Values._fields, trees.outlined("aux", values.aux)
    return list(zip(map(jax.tree_util.GetAttrKey, names), values, strict=True)), None


jax.tree_util.register_pytree_with_keys(
    _ValuesWithAux,
    _with_keys,
    lambda _, parts: _ValuesWithAux(*parts),
    lambda values: (tuple(values), None),
)


def with_aux(values: Values, aux: PyTree) -> Values:
    """`values` with that `aux` in place of any other."""
    own = values.fun, values.violation, values.excess
    return Values(*own) if aux is None else cast(Values, _ValuesWithAux(*own, aux))


def values_in(arrays: trees.ByPath, prefix: str = "") -> Values:
    """Those that were saved by path, under that `prefix`."""
    values = Values._make(arrays.get(prefix + name) for name in Values._fields)
    return with_aux(values, trees.outlined_in(arrays, prefix + "aux"))


class Answer(NamedTuple):
    """The reply to a proposal."""

    values: Values
    computed: Array  # how many evaluations it took, padding included
    gradient: Array | None = None  # of the first slot's cost
    jacobian: Array | None = None  # of its `excess`
    normal: Normal | None = None  # its normal equations, in a fit


_IN_PLACE_OF_BOOLEANS = {
    "constraints": "<= 0 where a point is feasible, such as 1 - x for x >= 1",
    "equalities": "0 where a point is feasible, such as x - 1 for x == 1",
}


def refuse_booleans(name: str, values: AnyArray) -> None:
    if values.dtype == bool and name in _IN_PLACE_OF_BOOLEANS:
        raise TypeError(
            f"{name} returned booleans; return numbers that are {_IN_PLACE_OF_BOOLEANS[name]}."
        )


def refuse_other_limits(before: Collection[str], now: Collection[str]) -> None:
    """Constraints or equalities that were left out would count as met."""
    if odd := set(before) - set(now) or set(now) - set(before):
        name = min(odd)
        raise ValueError(
            f"{name} {'were not' if name in now else 'were'} given before; give {name} always or "
            "never, with every value that is not NaN."
        )


def values_with(
    fun: PyTree, limits: dict[str, PyTree], tolerance: Scalar, dtype: np.dtype, xp: ModuleType = jnp
) -> Values:
    """With the rows of any "constraints" and "equalities". An equality is a wall on either side."""
    if not limits:
        return Values(fun, None)
    parts = [limits["constraints"]] if "constraints" in limits else []
    if "equalities" in limits:
        parts += [limits["equalities"] - tolerance, -tolerance - limits["equalities"]]
    excess = xp.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]
    return Values(fun, _total_violation(excess, dtype, xp), excess.astype(dtype))


def _total_violation(excess: AnyArray, dtype: np.dtype, xp: ModuleType) -> Array:
    """The sum of each row's positive parts. NaN is the worst violation."""
    total = xp.sum(xp.maximum(excess, 0), axis=-1)
    # A violation too small for `dtype` is still one.
    kept = xp.where(total > 0, xp.maximum(total.astype(dtype), np.finfo(dtype).tiny), 0)
    return xp.where(xp.isnan(total), np.inf, kept).astype(dtype)


def with_excess_for(task: Task, values: Values) -> Values:
    """`values` as the algorithm is to get them: with the single constraints only if it asks."""
    if values.violation is None:
        return values
    excess = values.violation[..., None] if values.excess is None else values.excess
    return values._replace(excess=excess if task.gives_excess(excess.shape[-1]) else None)


def with_excess_like(like: Values, values: Values, xp: ModuleType = jnp) -> Values:
    """`values` with the columns of `like`. The violation stands in for any other number of them."""
    if like.excess is None or values.violation is None:
        return values._replace(excess=None)
    shape = *values.violation.shape, like.excess.shape[-1]
    if values.excess is not None and values.excess.shape == shape:
        return values
    return values._replace(excess=xp.broadcast_to(values.violation[..., None], shape))


def narrowed(values: Values, dtype: np.dtype, sign: int) -> Values:
    """`values` in `dtype`, with a warning if the best of them overflow."""
    fun: PyTree = np.asarray(values.fun)
    if dtype == np.float32 and fun.dtype.itemsize > 4:
        precision.check_overflow(fun, sign)
    with np.errstate(over="ignore"):
        return values._replace(fun=fun.astype(dtype))


def check_shape(algorithm: Algorithm, fun: A) -> A:
    """The values of several points: a number each, or a row each for several objectives."""
    shape, name = fun.shape[1:], algorithm.name
    if algorithm.several_objectives:
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(
                f"fun returned shape {shape}, but {name} needs a vector of two or more objectives; "
                "for one objective use je.GA or je.CMAES, or leave algorithm out."
            )
        if shape[0] > 2 and (refusal := abilities.traits(algorithm).refusal_of_many):
            raise ValueError(refusal)
        return fun
    if math.prod(shape) != 1:
        raise ValueError(
            f"fun returned shape {shape}, but {name} needs one number per point; "
            "for several objectives use je.NSGA2, or je.NSGA3 for more than two. "
            + WAYS_TO_RETURN_MORE
        )
    return fun.reshape(len(fun))


def cost_of(values: Values, mask: Array, maximize: bool) -> Array:
    """Lower is better: feasible points by value, then the others by violation, then bad values.

    With several objectives, a point that is infeasible or has one bad value is so in all.
    """
    cost = -values.fun if maximize else values.fun
    usable = functools.reduce(jnp.logical_and, (cost < jnp.inf).reshape(len(cost), -1).T, mask)
    cost = jnp.maximum(cost, jnp.finfo(cost.dtype).min)
    if values.violation is not None:
        feasible = jnp.minimum(cost, infeasible_floor(cost.dtype) / 2)
        infeasible = jnp.broadcast_to(infeasible_cost(values.violation), cost.shape[::-1]).T
        cost = choose(values.violation > 0, infeasible, feasible)
    return choose(usable, cost, jnp.full_like(cost, jnp.inf))
