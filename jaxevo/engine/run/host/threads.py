"""The threads on which host functions run. All are daemons, since a call may never return."""

import contextlib
import contextvars
import functools
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

import jax

from jaxevo._core.context import own_settings
from jaxevo._core.jax_internals import chosen_device, chosen_precision, is_x64

T = TypeVar("T")
_Jobs = queue.SimpleQueue[tuple[Future, Callable[[], object]] | None]


def started(work: Callable[[], object]) -> threading.Thread:
    """A thread that does `work` under this thread's settings, and so finds the same values."""
    has_x64, device = is_x64(), chosen_device()
    precision, context = chosen_precision(), contextvars.copy_context()  # with NumPy's `errstate`

    def run() -> None:
        with (
            own_settings(),
            jax.enable_x64(has_x64),
            jax.default_device(device),
            jax.default_matmul_precision(precision),
        ):
            context.run(work)

    thread = threading.Thread(target=run, name="jaxevo-host", daemon=True)
    thread.start()
    return thread


def _serve(jobs: _Jobs) -> None:
    for future, call in iter(jobs.get, None):
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)
    jobs.put(None)  # for the next thread, be it one whose start Ctrl-C kept from being noted


class Workers(Executor):
    """Up to `count` threads, for use within `kept`. Python's own pool would hold up its exit."""

    def __init__(self, count: int) -> None:
        self._count, self._holds = count, 0
        self._jobs, self._threads = _Jobs(), list[threading.Thread]()
        self._unfinished: set[Future] = set()

    def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future = Future[T]()
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        if len(self._threads) < min(self._count, len(self._unfinished)):
            self._threads.append(started(functools.partial(_serve, self._jobs)))
        self._jobs.put((future, functools.partial(function, *args, **kwargs)))
        return future

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """The threads end with the outermost such block, or else with the call that they are in."""
        self._holds += 1
        try:
            yield
        finally:
            self._holds -= 1
            if not self._holds:
                self._dismiss()

    def _dismiss(self) -> None:
        jobs, threads = self._jobs, self._threads
        self._jobs, self._threads = _Jobs(), []
        under_way = [each for each in self._unfinished.copy() if not (each.cancel() or each.done())]
        jobs.put(None)
        if not under_way:
            for thread in threads:
                thread.join()


def keeping(executor: Executor | None) -> contextlib.AbstractContextManager[None]:
    """A block in which it takes calls. The user's own is left as it is."""
    return executor.kept() if isinstance(executor, Workers) else contextlib.nullcontext()
