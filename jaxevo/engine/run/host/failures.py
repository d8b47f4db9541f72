"""Counting the calls of host functions that failed, for one warning at the end of a search."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import jax

from jaxevo._core import checks
from jaxevo._core.function import Function, Static
from jaxevo.engine.run.host.guard import Failure
from jaxevo.engine.run.host.marks import guard_of
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import Result
from jaxevo.types import Objective, PyTree


@dataclasses.dataclass
class _Record:
    """Of one function, in points. `first_error` and `first_timeout` say what it was, and where."""

    points: int = 0
    errors: int = 0
    timeouts: int = 0
    first_error: str = ""
    first_timeout: str = ""

    def summary(self, name: str) -> str:
        failed, is_all = self.errors + self.timeouts, self.errors + self.timeouts == self.points
        share = f"all {failed:,}" if is_all else f"{failed:,} of {self.points:,}"
        text = f"{name} failed at {share} points, which count as NaN."
        if self.timeouts:
            text += f" {self.timeouts:,} timed out; the first outlasted {self.first_timeout}."
        if self.errors:
            text += f" {self.errors:,} raised an error; the first was {self.first_error}."
        if is_all and self.timeouts:
            text += " Give a longer timeout, in seconds."
        if is_all and self.errors:
            text += " Pass on_error='raise' to see the traceback."
        return text


class Failures:
    """Those of one search."""

    def __init__(self) -> None:
        self._records = collections.defaultdict[str, _Record](_Record)

    def note(self, name: str, outcome: PyTree, points: int, where: Callable[[], str]) -> None:
        """How a call of the function of that `name` ended, for so many `points`."""
        record = self._records[name]
        record.points += points
        if isinstance(outcome, Failure) and outcome.is_timeout:
            record.timeouts += points
            record.first_timeout = record.first_timeout or f"{outcome.text} {where()}"
        elif isinstance(outcome, Failure):
            record.errors += points
            record.first_error = record.first_error or f"{outcome.text} {where()}"

    def warn(self) -> None:
        """Of any since the last warning."""
        records, self._records = self._records, collections.defaultdict(_Record)
        if texts := [r.summary(name) for name, r in records.items() if r.errors or r.timeouts]:
            checks.warn("\n".join(texts))

    @contextlib.contextmanager
    def warning_on_error(self) -> Iterator[None]:
        """A block whose exception ends the search."""
        try:
            yield
        except BaseException:
            with contextlib.suppress(Warning):  # the first error is the one to report
                self.warn()
            raise


# A compiled search has no Python object of its own, so it is known by its guarded functions.
_COMPILED: dict[tuple[Static, ...], Failures] = {}


def _key_of(task: Task) -> tuple[Static, ...]:
    functions: list[Objective] = [
        each.unwrap() for each in task.functions.values() if isinstance(each, Function)
    ]
    return tuple(Static(each) for each in functions if guard_of(each))


def compiled_failures(task: Task) -> Callable[[], Failures]:
    """For the callbacks of a search under a JAX transformation: where to note theirs."""
    key = _key_of(task)
    return lambda: _COMPILED.setdefault(key, Failures())


def with_warning(task: Task, result: Result) -> Result:
    """The `result` of such a search. It passes through the host, so no compiler drops this."""
    if not (key := _key_of(task)):
        return result

    def warn(found: Result) -> Result:
        _COMPILED.pop(key, Failures()).warn()
        return found

    return jax.pure_callback(warn, result, result, vmap_method="broadcast_all")
