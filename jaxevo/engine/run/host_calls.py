"""Calling the functions that run as ordinary Python."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, wait

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core import precision
from jaxevo._core.futures import LONGEST_WAIT
from jaxevo.engine.run.host import Host, refuse_gradients
from jaxevo.engine.run.host_values import Told, narrowed, placed, read_values, rows_in
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values, check_shape, with_excess_for
from jaxevo.engine.storage.result import rows_of
from jaxevo.spaces.options import opened, picks_in
from jaxevo.types import Args, Objective, PyTree


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """The user's functions and data, exactly as they were given."""

    fun: Objective
    constraints: Objective | None
    equalities: Objective | None
    equality_tolerance: float
    args: Args
    run_args: Args = ()

    @functools.cached_property
    def functions(self) -> dict[str, Objective]:
        given = {"fun": self.fun, "constraints": self.constraints, "equalities": self.equalities}
        return {name: each for name, each in given.items() if each is not None}

    @functools.cached_property
    def batched(self) -> dict[str, Objective]:
        return {name: each for name, each in self.functions.items() if _is_batched(each)}

    @functools.cached_property
    def one_by_one(self) -> dict[str, Objective]:
        return {
            name: each.fun if isinstance(each, Host) else each
            for name, each in self.functions.items()
            if name not in self.batched
        }

    @functools.cached_property
    def executor(self) -> Executor | None:
        hosts = [each for each in self.functions.values() if isinstance(each, Host)]
        return next((each.executor for each in hosts if each.executor), None)

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether there is only an objective, which the calling thread calls point by point."""
        return len(self.functions) == 1 and not self.batched and self.executor is None

    def args_for(self, rows: int | np.ndarray) -> Args:
        return self.args + rows_of(self.run_args, rows) if self.run_args else self.args


def _is_batched(function: Objective) -> bool:
    return isinstance(function, Host) and function.batched


def _copied(leaf: PyTree) -> PyTree:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _each_point(points: PyTree) -> Iterable[PyTree]:
    """Copies, as the user sees them."""
    if isinstance(points, np.ndarray):  # the usual case, and far quicker
        return points.copy()
    (leaves, tree), has_options = jax.tree.flatten(points), picks_in(points)
    each = (jax.tree.unflatten(tree, point) for point in zip(*map(np.array, leaves), strict=True))
    return map(opened, each) if has_options else each


def _call_all(
    functions: dict[str, Objective], x: PyTree, luck: Args, args: Args
) -> dict[str, PyTree]:
    """At module level so that a process pool can pickle it. Each gets a point of its own."""
    found = {
        name: each(jax.tree.map(_copied, x), *args)
        for name, each in functions.items()
        if name != "fun"
    }
    if "fun" in functions:
        found["fun"] = functions["fun"](x, *luck, *args)
    return found


class Calls:
    """The evaluations of some `points`, which can be made a few at a time.

    Each belongs to one of the `rows` of `run_args`, and has one of the `keys` if there is noise.
    The values of the first few may have been `made` already, if the objective is plain.
    """

    def __init__(
        self,
        objective: HostObjective,
        points: PyTree,
        rows: np.ndarray,
        keys: np.ndarray | None,
        made: Sequence[PyTree] = (),
    ) -> None:
        self._objective, self._points, self._rows, self._keys = objective, points, rows, keys
        self._waiting: Iterator[tuple[int, Args]] = itertools.islice(
            self._single_calls(), len(made), None if objective.one_by_one else 0
        )
        self._futures: dict[Future, int] = {}
        self._answers = {i: {"fun": value} for i, value in enumerate(made)}
        self._columns: dict[str, PyTree] = {}  # what the batched functions gave
        self.left = len(rows)  # that have not been `taken`

    def _single_calls(self) -> Iterator[tuple[int, Args]]:
        objective, rows = self._objective, self._rows.tolist()
        args = {row: objective.args_for(row) for row in set(rows)}
        for i, x in enumerate(_each_point(self._points)):
            luck = () if self._keys is None else (np.random.default_rng(self._keys[i]),)
            yield i, (objective.one_by_one, x, luck, args[rows[i]])

    def work(self, seconds: float = math.inf) -> None:
        """Go on until all have been made or `seconds` have passed. A batch is not cut short."""
        until = time.perf_counter() + (math.inf if self._objective.batched else seconds)
        if self._objective.executor is None:
            for i, call in self._waiting:
                self._answers[i] = _call_all(*call)
                if time.perf_counter() > until:
                    return
        else:
            for i, call in self._waiting:
                self._futures[self._objective.executor.submit(_call_all, *call)] = i
            self.wait(until)
        self._columns = {name: self._batch(name, f) for name, f in self._objective.batched.items()}

    def wait(self, until: float = math.inf) -> None:
        """For the calls that the executor holds."""
        while self._futures:
            seconds = min(max(until - time.perf_counter(), 0), LONGEST_WAIT)
            done = wait(self._futures, seconds, FIRST_EXCEPTION).done
            for future in sorted(done, key=lambda f: (f.exception() is not None, self._futures[f])):
                i = self._futures.pop(future)
                self._answers[i] = future.result()
            if time.perf_counter() > until:
                return

    def _batch(self, name: str, function: Objective) -> PyTree:
        objective, count = self._objective, len(self._rows)
        keys = self._keys if name == "fun" else None
        luck = () if keys is None else ([np.random.default_rng(key) for key in keys],)
        args = objective.args_for(self._rows)
        found = function(opened(jax.tree.map(np.copy, self._points)), *luck, *args)
        if (rows := rows_in(found)) != count:
            what = "one value and not a row of them" if rows is None else f"{rows} value(s)"
            raise ValueError(
                f"{name} returned {what} for {count} point(s); with batched=True it must return "
                "a value, or a row of them, for each row of x."
            )
        return found

    def cancel(self) -> None:
        """Make no more calls. Those that an executor has begun go on."""
        self._waiting = iter(())
        self._futures = {future: i for future, i in self._futures.items() if not future.cancel()}

    def taken(self, dtype: np.dtype) -> tuple[np.ndarray, Values] | None:
        """Which points have been answered since the last time, if any, and their values."""
        if self._objective.batched:
            which = np.arange(len(self._rows) if self._columns else 0)
        else:
            which = np.array(sorted(self._answers), int)
        if not len(which):
            return None
        answers = [self._answers.pop(i) for i in which.tolist() if self._objective.one_by_one]
        told = {name: [each[name] for each in answers] for name in self._objective.one_by_one}
        told, self._columns, self.left = told | self._columns, {}, self.left - len(which)
        points = self._points if len(which) == len(self._rows) else rows_of(self._points, which)
        return which, read_values(
            "fun", Told(**told), self._objective.equality_tolerance, points, dtype
        )


def traced_values(
    task: Task, run_args: Args, genomes: Array, keys: Array | None, mask: Array | None
) -> Values:
    """Call back to the host from a search that is itself under `jit` or `vmap`."""
    refuse_gradients(task.algorithm)
    if task.algorithm.several_objectives:
        raise TypeError(
            "Under jit or vmap, the number of a host function's objectives cannot be known; "
            "call minimize outside them, with runs= for many runs."
        )
    is_first, mask = mask is None, jnp.ones(len(genomes), bool) if mask is None else mask
    algorithm = jax.tree.map(lambda _: 0, task.algorithm)  # the callback must hold no tracer
    dtype, sign, variables = task.space.dtype, task.sign, task.space.size
    slots: PyTree = jax.ShapeDtypeStruct(mask.shape, dtype)
    shapes = Values(slots, slots if len(task.functions) > 1 else None)

    def callback(*operands: PyTree) -> Values:
        functions, tolerance, points, keys, data, mask = jax.tree.map(np.asarray, operands)
        if not mask.any():
            return jax.tree.map(lambda _: np.zeros(mask.shape, dtype), shapes)
        fun, constraints, equalities = (each and each.unwrap() for each in functions)
        problem = HostObjective(fun, constraints, equalities, float(tolerance), *data)
        calls = Calls(
            problem, rows_of(points, mask), np.zeros(mask.sum(), int), rows_of(keys, mask)
        )
        try:
            calls.work()
        finally:
            calls.cancel()
        _, values = calls.taken(dtype)  # type: ignore[misc]
        values = values._replace(fun=check_shape(algorithm, values.fun), excess=None)
        if is_first and dtype == np.float32:
            precision.check_values(np.asarray(values.fun), sign, variables)
        return placed(narrowed(values, dtype, sign), mask.shape, mask)

    points = jax.vmap(task.space.decode)(genomes)
    functions = task.objective, task.constraints, task.equalities
    data = task.args, jax.tree.map(lambda leaf: leaf[None], run_args)
    operands = functions, task.equality_tolerance, points, keys, data, mask
    # How many constraints there are cannot be known here, so their violation stands for them.
    values = jax.pure_callback(callback, shapes, *operands, vmap_method="sequential")
    return with_excess_for(task.algorithm, task.space.size, values)
