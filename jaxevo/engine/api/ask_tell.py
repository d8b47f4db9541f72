"""The search as pure functions, for the user's own `scan`, `vmap` and `shard_map`."""

import dataclasses
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core import checks, precision
from jaxevo._core.context import own_settings
from jaxevo._core.stated_slopes import moving_as
from jaxevo.algorithms import Algorithm, abilities
from jaxevo.engine.plan.notice import Notice
from jaxevo.engine.plan.setup import MAX_EVALS, Setup, refuse_python_options
from jaxevo.engine.plan.starts import encoded, refuse_unheld
from jaxevo.engine.plan.stop import Stop
from jaxevo.engine.run import steps, waiting
from jaxevo.engine.run.host.marks import refuse_gradients
from jaxevo.engine.run.intake import as_array, rows_in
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
from jaxevo.spaces import Space
from jaxevo.types import Genomes, Key, PyTree

T = TypeVar("T")

_RUN = cast(Array, np.int32(0))  # whose key is `fold_in(key, 0)`, as in `minimize`

# Who has seen the points that a state waits for: nobody; the user; or the user, before `add`
# put others in their place.
_UNSEEN, _SEEN, _REPLACED = map(np.int32, range(3))


class _Undo(NamedTuple):
    """A state has asked already, but an algorithm absorbs points only between a tell and an ask."""

    before: tuple[Array | None, ...]  # those leaves of the algorithm's state that its ask changed
    points: Array | np.int32  # one of the three above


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
        self._task, self._is_default = setup.task(), algorithm is None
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
        Notice(self._is_default).give_for(self._task, told)
        told = with_excess_for(self._task, told)
        if self._task.space.dtype == np.float32 and not checks.is_traced(values):
            precision.check_values(
                np.asarray(_unshared(values)), self._task.sign, self._task.space.size
            )
        state = _init(self._keyed(key), jax.tree.map(_unshared, x), given, told)
        return state._replace(limits=dict.fromkeys(limits))

    def ask(self, state: Waiting) -> tuple[PyTree, Array, Waiting]:
        """A fixed number of points, a mask of those whose values count, and the state."""
        _record_in(state)
        return state.points, state.mask, state._replace(undo=state.undo._replace(points=_SEEN))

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
        _record_in(state)
        if not checks.is_traced(state.undo.points) and state.undo.points == _REPLACED:
            raise RuntimeError(
                "add came between ask and tell, and has changed the points that these values are "
                "for; call add after tell, or ask again."
            )
        limits = _given(constraints=constraints, equalities=equalities)
        return _tell(self._task, state, self._as_before(state, len(state.mask), values, limits))

    @own_settings()
    def add(
        self,
        state: Waiting,
        x: PyTree,
        values: ArrayLike,
        *,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
    ) -> Waiting:
        """The state after one point or several that were never asked for, such as migrants.

        They cost none of the budget, and the result and the search count them at once; with noise
        the result waits for fresh values. After the end, nothing changes. A traced point that is
        outside the space is left out.

        Call it after `init` or `tell`, since it changes what `ask` gives. A `tell` for points that
        were asked before it is an error or, where the state is traced, is ignored.

        >>> import jaxevo as je
        >>> search = AskTell(je.OpenES(population=4), je.Box(-1, 1))
        >>> state = search.init(0, search.first(0), jnp.ones(4))
        >>> float(search.centre(search.add(state, 0.5, 0.0)))
        0.5
        """
        _record_in(state)
        space, limits = self._task.space, _given(constraints=constraints, equalities=equalities)
        given = encoded(space, x)
        if len(given) == 1 and rows_in(values) != 1:
            values = _in_a_row("values", values)
            limits = {name: _in_a_row(name, row) for name, row in limits.items()}
        told = self._as_before(state, len(given), values, limits)
        given = space.genes.repair(given)
        is_held = space._holds(given, x)
        refuse_unheld(self._task, is_held)
        later = _add(self._task, state, waiting.Added(given, is_held, told))
        if checks.is_traced(state.undo.points) or state.undo.points == _UNSEEN:
            return later
        return later._replace(undo=later.undo._replace(points=_REPLACED))  # known even under jit

    @own_settings()
    def centre(self, state: Waiting) -> PyTree:
        """Where the search stands, as a point: a strategy's mean, or a population's best member.

        A mean has not been evaluated. For an algorithm with neither, it is the result's `x`.
        """
        if self._task.algorithm.several_objectives:
            raise TypeError(
                f"{self._task.algorithm.name} has a front and no one centre; "
                "result(state).x holds its members."
            )
        return _centre(self._task, _record_in(state))

    def _as_before(
        self, state: Waiting, count: int, values: ArrayLike, limits: dict[str, ArrayLike]
    ) -> Values:
        """The values of `count` points, which must be of the kind that `state` has had."""
        before, told = _record_in(state).run.best.values, self._values(count, values, limits)
        if told.fun.shape[1:] != before.fun.shape:
            raise ValueError(
                f"values has shape {told.fun.shape}; give {before.fun.size} a point, as before."
            )
        if (told.violation is None) != (before.violation is None):
            raise ValueError("Give constraints both in init and in every tell and add, or never.")
        refuse_other_limits(limits if state.limits is None else state.limits, limits)
        return with_excess_like(before, told)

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


def _array(name: str, given: ArrayLike) -> Array:
    try:
        with np.errstate(over="ignore"):  # `init` says so in its own words
            return jnp.asarray(_unshared(given))
    except (TypeError, ValueError):
        raise TypeError(f"{name}={given!r} must be an array of real numbers.") from None


def _in_a_row(name: str, given: ArrayLike) -> Array:
    return _array(name, given)[None]


def _rows(name: str, given: ArrayLike, count: int) -> Array:
    rows = _array(name, given)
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
    return waiting.for_first(task, _RUN, steps.first(task, Start(_RUN))).points


@_compiled
def _init(task: Task, x: PyTree, given: Genomes, values: Values) -> Waiting:
    # Many genomes round to one integer, so the points that `first` gave keep their own.
    # Their derivative is still that of `x`, such as `first(key) + shift` at a shift of 0.
    drawn, given = steps.first(task, Start(_RUN)), task.space.genes.repair(given)
    genomes = moving_as(choose(task.space._holds(drawn, x), drawn, given), given)
    fun = choose(task.space._holds(genomes, x), values.fun, jnp.full_like(values.fun, jnp.nan))
    first = waiting.for_first(task, _RUN, genomes)
    record = waiting.answered(task, _RUN, first, values._replace(fun=fun), masked_too=True)
    return _asking(task, record, _changed_by_ask(task, record))


def _changed_by_ask(task: Task, record: Record) -> list[bool]:
    """For each leaf of the algorithm's state. Most pass through, and need not be kept twice."""
    changed: list[bool] = []

    def ask(key: Array, state: PyTree) -> None:
        later = task.algorithm.ask(key, task.space.genes, state)[2]
        changed.extend(map(operator.is_not, jax.tree.leaves(state), jax.tree.leaves(later)))

    jax.eval_shape(ask, random.fold_in(record.run.key, 0), record.run.state)
    return changed


def _asking(task: Task, record: Record, changed: list[bool]) -> Waiting:
    leaves = zip(jax.tree.leaves(record.run.state), changed, strict=True)
    before = tuple(leaf if is_changed else None for leaf, is_changed in leaves)
    return waiting.for_next(task, record)._replace(undo=_Undo(before, jnp.asarray(_UNSEEN)))


def _going_on(task: Task, state: Waiting, record: Record, goes_on: Array, points: Array) -> Waiting:
    """The state that asks from `record` if the run `goes_on`, and otherwise `state`."""
    changed = [leaf is not None for leaf in state.undo.before]
    later = _asking(task, record, changed)._replace(limits=state.limits)
    # The last ask of a run that has ended is not made again, or its points could move.
    later = choose(goes_on & is_running(task, _record_in(state).run), later, state)
    return later._replace(undo=later.undo._replace(points=points))


@_compiled
def _tell(task: Task, state: Waiting, values: Values) -> Waiting:
    record = waiting.answered(task, _RUN, state, values, masked_too=True)
    fits = state.undo.points != _REPLACED
    return _going_on(task, state, record, fits, jnp.where(fits, _UNSEEN, _REPLACED))


@_compiled
def _add(task: Task, state: Waiting, added: waiting.Added) -> Waiting:
    record = _record_in(state)
    leaves, tree = jax.tree.flatten(record.run.state)
    pairs = zip(leaves, state.undo.before, strict=True)
    unasked = jax.tree.unflatten(tree, [now if old is None else old for now, old in pairs])
    record = record._replace(run=steps.add(task, record.run._replace(state=unasked), *added))
    points = jnp.where(state.undo.points == _UNSEEN, _UNSEEN, _REPLACED)
    return _going_on(task, state, record, jnp.any(added.mask), points)


@_compiled
def _centre(task: Task, record: Record) -> PyTree:
    genome = abilities.centre(task.algorithm, task.space.genes, record.run.state)
    return task.space.decode(record.run.best.genome if genome is None else genome)


_result = _compiled(steps.result)
