"""Calling the functions that run as ordinary Python."""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, Future, wait

import jax
import numpy as np

from jaxevo._core.futures import LONGEST_WAIT
from jaxevo.engine.run.host.failures import Failures
from jaxevo.engine.run.host.guard import Failure, Guard
from jaxevo.engine.run.host.marks import guard_of
from jaxevo.engine.run.host.objective import HostObjective
from jaxevo.engine.run.host.threads import keeping
from jaxevo.engine.run.intake import FUN, snapshot
from jaxevo.engine.run.outputs import Constrained
from jaxevo.engine.storage.trees import rows_of
from jaxevo.spaces.options import opened
from jaxevo.types import Args, Objective, PyTree

_BROKEN = (
    "The executor takes no more calls, most often because a worker has crashed; on_error cannot "
    "cover that. Go on from a checkpoint with a new executor, and run code that may crash through "
    "subprocess.run(..., check=True)."
)


def _each_point(points: PyTree) -> Iterable[PyTree]:
    if isinstance(points, np.ndarray):  # the usual case, and far quicker
        return points
    leaves, tree = jax.tree.flatten(points)
    return (jax.tree.unflatten(tree, point) for point in zip(*leaves, strict=True))


def _handed_out(x: PyTree) -> PyTree:
    """A copy of some points as the user sees them, for a function that may edit it."""
    if isinstance(x, np.ndarray | np.generic):
        return x.copy()
    return opened(jax.tree.map(lambda leaf: leaf.copy(), x))


def _call(name: str, function: Objective, args: Args) -> PyTree:
    return snapshot(name, function(*args))


def _call_all(
    calls: dict[str, tuple[Objective, Args]], guards: dict[str, Guard]
) -> dict[str, PyTree]:
    """Each function with its arguments. At module level so that a process pool can pickle it."""
    return {
        name: guards[name].outcome_of(functools.partial(_call, name, *call))
        if name in guards
        else _call(name, *call)
        for name, call in calls.items()
    }


def _call_batch(function: Objective, args: Args) -> PyTree:
    """JAX may return before it has done the work, which a guard is to cover."""
    found = function(*args)
    is_whole = isinstance(found, jax.Array | tuple | Constrained)
    return jax.block_until_ready(found) if is_whole else found


class Calls:
    """The evaluations of some `points`, which can be made a few at a time.

    Each belongs to one of the `rows` of `run_args`, and has one of the `keys` if there is noise.
    `check` is the `Ledger`'s. Whatever is raised, the `ledger` keeps the values that have come.
    A call that fails under its guard is booked as NaN, and noted in `failures`.
    """

    def __init__(
        self,
        objective: HostObjective,
        points: PyTree,
        rows: np.ndarray,
        keys: np.ndarray | None,
        check: Callable[[np.ndarray], object],
        failures: Failures | None = None,
    ) -> None:
        self._objective, self._points, self._rows, self._keys = objective, points, rows, keys
        self.ledger = objective.ledger(points, check)
        self._guards = {n: g for n, f in objective.functions.items() if (g := guard_of(f))}
        self._failures = failures or Failures()
        self._waiting = self._single_calls() if objective.one_by_one else iter(())
        self._futures: dict[Future, int] = {}
        self._batches = dict(objective.batched)  # that have not been called

    def _single_calls(self) -> Iterator[tuple[int, dict[str, tuple[Objective, Args]]]]:
        objective, rows = self._objective, self._rows.tolist()
        args = {row: objective.args_for(row) for row in set(rows)}
        for i, x in enumerate(_each_point(self._points)):
            noise = () if self._keys is None else (np.random.default_rng(self._keys[i]),)
            calls = {
                name: (function, (_handed_out(x), *noise * (name == FUN), *args[rows[i]]))
                for name, function in objective.one_by_one.items()
            }
            yield i, calls

    def begin_with(self, made: Sequence[PyTree]) -> None:
        """Take the first few values of a plain objective, whose calls were made elsewhere."""
        for value, (i, _) in zip(made, self._waiting, strict=False):
            self.ledger.book(i, {FUN: value})

    def work(self, seconds: float = math.inf) -> None:
        """Go on until all have been made or `seconds` have passed. A batch is not cut short.

        The objective comes last, so that each of its values completes a point.
        """
        until = time.perf_counter() + seconds
        for name in [name for name in self._batches if name != FUN]:
            self._batch(name)
        try:
            with keeping(self._objective.executor):
                are_made = self._call_one_by_one(until)
        except BrokenExecutor as error:
            if self._objective.executor and _BROKEN not in getattr(error, "__notes__", ()):
                error.add_note(_BROKEN)
            raise
        if are_made and self._batches:
            self._batch(FUN)

    def _call_one_by_one(self, until: float) -> bool:
        """Whether all those calls have been made."""
        if (executor := self._objective.executor) is not None:
            for i, call in self._waiting:
                self._futures[executor.submit(_call_all, call, self._guards)] = i
            self.wait(until)
            return not self._futures
        for i, call in self._waiting:
            self._book(i, _call_all(call, self._guards))
            if time.perf_counter() > until:
                return i + 1 == len(self._rows)
        return True

    def _book(self, row: int, outcomes: dict[str, PyTree]) -> None:
        for name in self._guards:
            if name in outcomes:
                self._failures.note(name, outcomes[name], 1, lambda: f"at {self._shown(row)}")
                if isinstance(outcomes[name], Failure):
                    outcomes = outcomes | {name: math.nan}
        self.ledger.book(row, outcomes)

    def _shown(self, row: int) -> str:
        return f"x = {_handed_out(rows_of(self._points, row))}"

    def wait(self, until: float = math.inf, *, books_failures: bool = True) -> None:
        """For the calls that the executor holds. The first that failed raises, after the rest."""
        while self._futures:
            seconds = min(max(until - time.perf_counter(), 0), LONGEST_WAIT)
            done, errors = wait(self._futures, seconds, FIRST_EXCEPTION).done, []
            for future in sorted(done, key=self._futures.__getitem__):
                error = future.exception() or self._refusal_of(future, books_failures)
                if error is not None:
                    errors.append(error)
                del self._futures[future]
            if errors:
                raise min(errors, key=lambda error: isinstance(error, Exception))  # Ctrl-C first
            if time.perf_counter() > until:
                return

    def _refusal_of(self, future: Future, books_failures: bool) -> Exception | None:
        """Book its values, or say why not."""
        outcomes = future.result()
        try:
            if books_failures or not any(isinstance(each, Failure) for each in outcomes.values()):
                self._book(self._futures[future], outcomes)
        except (TypeError, ValueError) as error:
            return error
        return None

    def _batch(self, name: str) -> None:
        objective = self._objective
        keys = self._keys if name == FUN else None
        noise = () if keys is None else ([np.random.default_rng(key) for key in keys],)
        points, args = _handed_out(self._points), objective.args_for(self._rows)
        call = functools.partial(_call_batch, self._batches.pop(name), (points, *noise, *args))
        found = self._guards[name].outcome_of(call) if name in self._guards else call()
        count = len(self._rows)
        self._failures.note(
            name, found, count, lambda: f"in a batch of {count:,} that began with {self._shown(0)}"
        )
        self.ledger.book_batch(
            name, np.full(count, np.nan) if isinstance(found, Failure) else found
        )

    def cancel(self) -> None:
        """Make no more calls. Those that an executor has begun go on."""
        self._waiting, self._batches = iter(()), {}
        self._futures = {future: i for future, i in self._futures.items() if not future.cancel()}
