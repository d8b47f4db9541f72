"""What may end a call before its runs have ended: a time limit, or the caller's callback."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from jaxevo.engine.drivers import job
from jaxevo.engine.drivers.progress import WhileCompiling
from jaxevo.engine.storage.result import Result

Callback = Callable[[Result], object]

_BETWEEN_REPORTS = 0.25  # seconds, at least
_SHORTEST_SLICE = 0.003  # seconds; in a shorter one, Python would take most of the time
_ROUNDS = 4  # that all tiles are to have in the time that is left


class Watch:
    """One call's clock. `callback` gets what `so_far` gives, whenever `look` finds it due."""

    def __init__(
        self,
        seconds: float | None = None,
        callback: Callback | None = None,
        so_far: Callable[[], Result | None] = lambda: None,
        while_compiling: WhileCompiling = contextlib.nullcontext,
    ) -> None:
        self._while_compiling = while_compiling
        self.has_limit, self.has_callback = seconds is not None, callback is not None
        self.was_told_to_stop = False
        self._seconds, self._callback, self._so_far = seconds or math.inf, callback, so_far
        self._began, self._next_report = time.perf_counter(), -math.inf

    @property
    def may_stop(self) -> bool:
        return self.has_limit or self.has_callback

    @property
    def _elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def is_over(self) -> bool:
        return self.was_told_to_stop or self._elapsed >= self._seconds

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """The clock stands still meanwhile."""
        began = time.perf_counter()
        with self._while_compiling():
            yield
        self._began += time.perf_counter() - began

    def slice_seconds(self, share: float = 1.0) -> float:
        """How long a tile may run unwatched, if that `share` of the time is its due.

        Slices shrink as the limit nears, so all tiles end close together. A callback may stop
        the call at any time, so for one they start short.
        """
        ahead = self._seconds - self._elapsed
        if self.has_callback:
            ahead = min(ahead, max(self._elapsed, 1.0))
        return min(job.SLICE_SECONDS, max(ahead * min(share, 1) / _ROUNDS, _SHORTEST_SLICE))

    def look(self) -> None:
        """Call the callback if it is due. Only the caller's own thread may do this."""
        began = time.perf_counter()
        if self._callback is None or began < self._next_report or self.is_over:
            return
        if (result := self._so_far()) is not None:
            pause = max(_BETWEEN_REPORTS, 10 * (time.perf_counter() - began))
            self.was_told_to_stop = bool(self._callback(result))
            self._next_report = time.perf_counter() + pause
