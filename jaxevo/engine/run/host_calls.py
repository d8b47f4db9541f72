"""Calling the functions that run as ordinary Python."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait

import jax
import numpy as np

from jaxevo._core.futures import LONGEST_WAIT
from jaxevo.engine.run.host_objective import HostObjective
from jaxevo.engine.run.intake import FUN, snapshot
from jaxevo.spaces.options import opened
from jaxevo.types import Args, Objective, PyTree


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


def _call_all(calls: dict[str, tuple[Objective, Args]]) -> dict[str, PyTree]:
    """Each function with its arguments. At module level so that a process pool can pickle it."""
    return {name: snapshot(name, function(*args)) for name, (function, args) in calls.items()}


class Calls:
    """The evaluations of some `points`, which can be made a few at a time.

    Each belongs to one of the `rows` of `run_args`, and has one of the `keys` if there is noise.
    `check` is the `Ledger`'s. Whatever is raised, the `ledger` keeps the values that have come.
    """

    def __init__(
        self,
        objective: HostObjective,
        points: PyTree,
        rows: np.ndarray,
        keys: np.ndarray | None,
        check: Callable[[np.ndarray], object],
    ) -> None:
        self._objective, self._points, self._rows, self._keys = objective, points, rows, keys
        self.ledger = objective.ledger(points, check)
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
        if self._call_one_by_one(until) and self._batches:
            self._batch(FUN)

    def _call_one_by_one(self, until: float) -> bool:
        """Whether all those calls have been made."""
        if (executor := self._objective.executor) is not None:
            for i, call in self._waiting:
                self._futures[executor.submit(_call_all, call)] = i
            self.wait(until)
            return not self._futures
        for i, call in self._waiting:
            self.ledger.book(i, _call_all(call))
            if time.perf_counter() > until:
                return i + 1 == len(self._rows)
        return True

    def wait(self, until: float = math.inf) -> None:
        """For the calls that the executor holds. The first that failed raises, after the rest."""
        while self._futures:
            seconds = min(max(until - time.perf_counter(), 0), LONGEST_WAIT)
            done, errors = wait(self._futures, seconds, FIRST_EXCEPTION).done, []
            for future in sorted(done, key=self._futures.__getitem__):
                if (error := future.exception() or self._refusal_of(future)) is not None:
                    errors.append(error)
                del self._futures[future]
            if errors:
                raise errors[0]
            if time.perf_counter() > until:
                return

    def _refusal_of(self, future: Future) -> Exception | None:
        """Book its values, or say why not."""
        try:
            self.ledger.book(self._futures[future], future.result())
        except (TypeError, ValueError) as error:
            return error
        return None

    def _batch(self, name: str) -> None:
        objective = self._objective
        keys = self._keys if name == FUN else None
        noise = () if keys is None else ([np.random.default_rng(key) for key in keys],)
        points, args = _handed_out(self._points), objective.args_for(self._rows)
        found = self._batches.pop(name)(points, *noise, *args)
        self.ledger.book_batch(name, found)

    def cancel(self) -> None:
        """Make no more calls. Those that an executor has begun go on."""
        self._waiting, self._batches = iter(()), {}
        self._futures = {future: i for future, i in self._futures.items() if not future.cancel()}
