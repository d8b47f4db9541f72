"""One call of a host function, under its `timeout` and `on_error`.

A guard travels with the call, into whichever thread or process makes it. So the clock starts with
the call, a worker is free again when the time is up, and an executor's own errors are never taken
for the function's.
"""

import dataclasses
import math
import time
import traceback
from collections.abc import Callable

from jaxevo._core.futures import LONGEST_WAIT
from jaxevo.engine.run.host.threads import started
from jaxevo.types import PyTree


@dataclasses.dataclass(frozen=True)
class Failure:
    """In place of a value. It holds text, since not every exception can leave its process."""

    text: str
    is_timeout: bool = False


class UnreadableValue(TypeError):
    """Of a wrapper that reads a function's value within the call. The call itself did not fail."""


def _failure_of(error: Exception) -> Failure:
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    text = "".join(traceback.format_exception_only(error)).strip()
    return Failure(f"{text} ({frame.f_code.co_filename}, line {line})")


class _TimedCall:
    """A call for a thread of its own, which can be left behind."""

    def __init__(self, call: Callable[[], PyTree]) -> None:
        self._call, self._began, self._ended = call, math.inf, math.inf
        self.value: PyTree = None
        self.error: BaseException | None = None

    def _run(self) -> None:
        self._began = time.perf_counter()
        try:
            self.value = self._call()
        except BaseException as error:
            self.error = error
        self._ended = time.perf_counter()

    def ends_within(self, seconds: float) -> bool:
        thread = started(self._run)
        while self._ended == math.inf:
            if (left := self._began + seconds - time.perf_counter()) <= 0:
                break
            thread.join(min(left, LONGEST_WAIT))
        if self._ended == math.inf:
            return False
        thread.join()
        return self._ended - self._began <= seconds


@dataclasses.dataclass(frozen=True)
class Guard:
    """Which ends of a call count as a `Failure`. Ctrl-C and `SystemExit` never do."""

    timeout: float | None
    catches_errors: bool

    def outcome_of(self, call: Callable[[], PyTree]) -> PyTree | Failure:
        if self.timeout is None:
            return self._caught(call)
        timed = _TimedCall(lambda: self._caught(call))
        is_in_time = timed.ends_within(self.timeout)
        if timed.error is not None and (is_in_time or not isinstance(timed.error, Exception)):
            raise timed.error
        return timed.value if is_in_time else Failure(f"timeout={self.timeout:g}", is_timeout=True)

    def _caught(self, call: Callable[[], PyTree]) -> PyTree | Failure:
        try:
            return call()
        except Exception as error:
            if not self.catches_errors or isinstance(error, UnreadableValue):
                raise
            return _failure_of(error)
