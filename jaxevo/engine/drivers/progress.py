"""The progress bar."""

import contextlib
import threading
from collections.abc import Iterator, Sequence

from jaxevo.engine.storage.run_table import RunTable


@contextlib.contextmanager
def progress_bar(shown: bool, tables: Sequence[RunTable], budget: int) -> Iterator[None]:
    """A bar on standard error, up to a `budget` of evaluations for all `tables` together."""
    if not shown:
        yield
        return
    from tqdm.auto import tqdm

    lock, spent = threading.Lock(), sum(table.spent for table in tables)
    form = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=budget, initial=spent, bar_format=form, mininterval=0.25) as bar:

        def advance(gained: int) -> None:
            with lock:
                bar.update(gained)

        for table in tables:
            table.listeners.append(advance)
        yield
