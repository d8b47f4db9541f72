"""Waiting for other threads so that Ctrl-C still works."""

from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import TypeVar

T = TypeVar("T")

_SECONDS = 0.1  # Windows does not interrupt a wait, so none may be long


def results_of(futures: Sequence[Future[T]]) -> list[T]:
    """All their results, or the first exception as soon as there is one."""
    pending = set(futures)
    while pending:
        done, pending = wait(pending, _SECONDS, FIRST_EXCEPTION)
        for future in futures:
            if future in done:
                future.result()
    return [future.result() for future in futures]
