"""The progress bar."""

import contextlib
import threading
from collections.abc import Callable, Iterator

import numpy as np

from jaxevo.engine.result import Result, Status

Watcher = Callable[[int, Result], None]  # a tile's number and its runs so far


@contextlib.contextmanager
def progress_bar(shown: bool, runs: int, max_evals: int) -> Iterator[Watcher | None]:
    """A bar on standard error over all budgets. A run that has ended counts in full."""
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    lock, spent = threading.Lock(), dict[int, int]()
    form = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=runs * max_evals, bar_format=form, mininterval=0.25) as bar:

        def watch(tile: int, result: Result) -> None:
            evals = np.where(result.status == Status.RUNNING, result.evals, max_evals)
            with lock:
                before, spent[tile] = spent.get(tile, 0), int(evals.sum(dtype=np.int64))
                bar.update(spent[tile] - before)

        yield watch
