"""The progress bar."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from jaxevo.engine.storage.run_table import RunTable

WhileCompiling = Callable[[], AbstractContextManager[object]]

_LONG_COMPILE = 1.0  # seconds


@contextlib.contextmanager
def _saying_if_long(bar: Any) -> Iterator[None]:
    """For a compile, during which the bar would seem stuck. Its clock goes on meanwhile."""
    is_over = threading.Event()

    def say() -> None:
        while not is_over.wait(_LONG_COMPILE):
            bar.set_description_str("compiling ")
        if bar.desc:
            bar.set_description_str("")

    (speaker := threading.Thread(target=say, name="jaxevo")).start()
    try:
        yield
    finally:
        is_over.set()
        speaker.join()


@contextlib.contextmanager
def progress_bar(shown: bool, tables: Sequence[RunTable], budget: int) -> Iterator[WhileCompiling]:
    """A bar on standard error, up to a `budget` of evaluations for all `tables` together."""
    if not shown:
        yield contextlib.nullcontext
        return
    from tqdm.auto import tqdm

    lock, spent = threading.Lock(), sum(table.spent for table in tables)
    form = "{desc}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=budget, initial=spent, bar_format=form, mininterval=0.25) as bar:

        def advance(gained: int) -> None:
            with lock:
                bar.update(gained)

        for table in tables:
            table.listeners.append(advance)
        yield functools.partial(_saying_if_long, bar)
