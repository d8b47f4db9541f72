"""The search as pure functions, for the user's own `scan`, `vmap` and `shard_map`."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core import checks, precision
from jaxevo._core.context import own_settings
from jaxevo.algorithms import Algorithm
from jaxevo.engine.plan.setup import MAX_EVALS, Setup, refuse_python_options
from jaxevo.engine.plan.starts import encoded
from jaxevo.engine.plan.stop import Stop
from jaxevo.engine.run import steps, waiting
from jaxevo.engine.run.host import refuse_gradients
from jaxevo.engine.run.intake import as_array
from jaxevo.engine.run.noise import told_noise
from jaxevo.engine.run.state import Record, Start, is_running
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import (
    Values,
    check_shape,
    refuse_booleans,
    refuse_other_limits,
    values_with,
    with_excess_for,
    with_excess_like,
)
from jaxevo.engine.run.waiting import Waiting
from jaxevo.engine.storage.result import Result
from jaxevo.fast import choose
from jaxevo.fast.cache import bounded_jit
from jaxevo.fast.derivatives import differentiable
from jaxevo.fast.meshes import mesh_of_data, on_mesh, unsplit, whole_on_each_device
from jaxevo.fast.shards import on_each_shard
from jaxevo.fast.tangents import moving_as, shielded
from jaxevo.spaces import Space
from jaxevo.types import Genomes, Key, PyTree

T = TypeVar("T")

_RUN = cast(Array, np.int32(0))  # whose key is `fold_in(key, 0)`, as in `minimize`


class AskTell:
    """One run as pure functions of a state, which is a plain pytree.

    The arguments mean what they do in `minimize`, and with the same key it is the same search as
    run 0 there. Without `max_evals` it goes on for as long as you ask. It keeps no history:
    collect what you need in your own `scan`. Any algorithm that needs no gradient will do.
    `noisy` says that the values you tell are random, with the effect of `jaxevo.noisy`.

    `jax.grad` and `jax.jvp` pass through it. They hold the key and every comparison fixed, so
    they see how the points move, but not how a change would alter which of them are selected.

    >>> import jax, jaxevo as je
    >>> search = AskTell(je.GA(population=20), je.Box(-1, 1, shape=2), max_evals=990)
    >>> fun = jax.vmap(lambda x: jnp.sum(x**2))
    >>> x = search.first(0)
    >>> state = search.init(0, x, fun(x))
    >>> def step(state, _):
    ...     x, mask, state = search.ask(state)
    ...     return search.tell(state, fun(x)), None
    >>> state, _ = jax.lax.scan(step, state, length=60)
    >>> bool(search.done(state)), int(search.result(state).evals)
    (True, 990)
    """

    @own_settings()
    def __init__(
        self,
        algorithm: Algorithm | None,
        space: Space,
        *,
        max_evals: int | None = None,
        target: float | None = None,
        maximize: bool = False,
        equality_tolerance: float = 1e-4,
        stop: Stop | None = None,
        noisy: bool = False,
    ) -> None:
        setup = Setup(
            algorithm=algorithm,
            space=space,
            key=0,
            max_evals=MAX_EVALS if max_evals is None else max_evals,
            target=target,
            x0=None,
            history=0,
            maximize=maximize,
            equality_tolerance=equality_tolerance,
            stop=stop,
            noise=told_noise(noisy),
        )
        if setup.seconds is not None:
            raise TypeError(
                f"seconds={setup.seconds} needs a clock, and AskTell is pure; end your own loop "
                "on time, or use je.Optimizer."
            )
        self._task = setup.task()
        refuse_python_options(self._task, "use je.Optimizer")
        refuse_gradients(self._task.algorithm)

    def _keyed(self, key: Key) -> Task:
        return dataclasses.replace(self._task, key=random.key_words(key))

    @own_settings()
    def first(self, key: Key) -> PyTree:
        """The first population, as points along a leading axis."""
        return _first(self._keyed(key))

    @own_settings()
    def init(
        self,
        key: Key,
        x: PyTree,
        values: ArrayLike,
        *,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
    ) -> Waiting:
        """The state, from the first population `x` and its values.

        `x` may hold points of your own in place of `first`'s. One that the algorithm cannot hold,
        such as a point between those of a bit code, counts as a bad value.
        """
        size, given = self._task.first_size, encoded(self._task.space, x)
        if len(given) != size:
            raise ValueError(
                f"x holds {len(given)} point(s), but the first population has {size}; "
                "pass all that first(key) gives."
            )
        limits = _given(constraints=constraints, equalities=equalities)
        told = self._values(size, values, limits)
        told = with_excess_for(self._task.algorithm, self._task.space.size, told)
        if self._task.space.dtype == np.float32 and not checks.is_traced(values):
            precision.check_values(
                np.asarray(_unshared(values)), self._task.sign, self._task.space.size
            )
        state = _init(self._keyed(key), jax.tree.map(_unshared, x), given, told)
        return state._replace(limits=dict.fromkeys(limits))

    def ask(self, state: Waiting) -> tuple[PyTree, Array, Waiting]:
        """A fixed number of points, a mask of those whose values count, and the state."""
        _record_in(state)
        return state.points, state.mask, state

    @own_settings()
    def tell(
        self,
        state: Waiting,
        values: ArrayLike,
        *,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
    ) -> Waiting:
        """The state after a value for every point asked. After the end, nothing changes."""
        before = _record_in(state).run.best.values
        limits = _given(constraints=constraints, equalities=equalities)
        told = self._values(len(state.mask), values, limits)
        if told.fun.shape[1:] != before.fun.shape:
            raise ValueError(
                f"values has shape {told.fun.shape}; give {before.fun.size} a point, as before."
            )
        if (told.violation is None) != (before.violation is None):
            raise ValueError("Give constraints both in init and in every tell, or never.")
        refuse_other_limits(limits if state.limits is None else state.limits, limits)
        return _tell(self._task, state, with_excess_like(before, told))

    @own_settings()
    def done(self, state: Waiting) -> Array:
        """Whether the run has ended; its result's `status` says why."""
        return ~is_running(self._task, _record_in(state, one=False).run)

    @own_settings()
    def result(self, state: Waiting) -> Result:
        """The run so far."""
        return _result(self._task, _record_in(state))

    def _values(self, count: int, values: ArrayLike, limits: dict[str, ArrayLike]) -> Values:
        dtype = self._task.space.dtype
        fun = check_shape(self._task.algorithm, _rows("values", values, count)).astype(dtype)
        tables = {
            name: _rows(name, given, count).reshape(count, -1) for name, given in limits.items()
        }
        return values_with(fun, tables, self._task.equality_tolerance, dtype)


def _given(**limits: ArrayLike | None) -> dict[str, ArrayLike]:
    return {name: rows for name, rows in limits.items() if rows is not None}


def _unshared(given: PyTree) -> PyTree:
    """JAX may share the memory of a NumPy array, and read it after its owner has refilled it."""
    if isinstance(given, list | tuple):
        return [_unshared(item) for item in given]
    array = None if isinstance(given, jax.Array) else as_array(given)
    return given if array is None else array


def _rows(name: str, given: ArrayLike, count: int) -> Array:
    try:
        with np.errstate(over="ignore"):  # `init` says so in its own words
            rows = jnp.asarray(_unshared(given))
    except (TypeError, ValueError):
        raise TypeError(f"{name}={given!r} must be an array of real numbers.") from None
    if jnp.iscomplexobj(rows):
        raise TypeError(f"{name} has dtype {rows.dtype}; give real numbers.")
    refuse_booleans(name, rows)
    if rows.shape[:1] != (count,):
        raise ValueError(
            f"{name} has shape {rows.shape}; give one row for each of the {count} points, "
            "the masked ones too."
        )
    return rows


def _record_in(state: Waiting, *, one: bool = True) -> Record:
    if not isinstance(state, Waiting) or state.record is None:
        raise TypeError(
            f"state is a {type(state).__name__}; pass what init or tell returned, "
            "or the last of the three that ask returns."
        )
    if one and state.mask.ndim > 1:
        raise ValueError(
            f"state holds runs of shape {state.mask.shape[:-1]}; call this under jax.vmap."
        )
    return state.record


def _compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`function` in a jit that works under the caller's mesh or `shard_map`."""
    jitted = on_each_shard(unsplit(differentiable(bounded_jit(function))))

    def call(*args: PyTree) -> T:
        if (mesh := mesh_of_data(args)) is None:
            return jitted(*args)
        with on_mesh(mesh):
            return jitted(*whole_on_each_device(args))

    return call


@_compiled
def _first(task: Task) -> PyTree:
    return shielded(waiting.for_first(task, _RUN, steps.first(task, Start(_RUN))).points)


@_compiled
def _init(task: Task, x: PyTree, given: Genomes, values: Values) -> Waiting:
    # Many genomes round to one integer, so the points that `first` gave keep their own.
    # Their derivative is still that of `x`, such as `first(key) + shift` at a shift of 0.
    drawn, given = steps.first(task, Start(_RUN)), task.space.genes.repair(given)
    genomes = moving_as(choose(task.space._holds(drawn, x), drawn, given), given)
    fun = choose(task.space._holds(genomes, x), values.fun, jnp.full_like(values.fun, jnp.nan))
    first = waiting.for_first(task, _RUN, genomes)
    state = waiting.told(task, _RUN, first, values._replace(fun=fun), masked_too=True)
    return state._replace(points=shielded(state.points))


@_compiled
def _tell(task: Task, state: Waiting, values: Values) -> Waiting:
    later = waiting.told(task, _RUN, state, values, masked_too=True)._replace(limits=state.limits)
    # The last ask of a run that has ended is not made again, or its points could move.
    later = choose(is_running(task, _record_in(state).run), later, state)
    return later._replace(points=shielded(later.points))


_result = _compiled(steps.result)
