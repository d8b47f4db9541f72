"""The progress bar."""

import contextlib
import threading
from collections.abc import Iterator, Sequence

from jaxevo.engine.ledger import Ledger


@contextlib.contextmanager
def progress_bar(shown: bool, ledgers: Sequence[Ledger], budget: int) -> Iterator[None]:
    """A bar on standard error, up to a `budget` of evaluations for all `ledgers` together."""
    if not shown:
        yield
        return
    from tqdm.auto import tqdm

    lock, spent = threading.Lock(), sum(ledger.spent for ledger in ledgers)
    form = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=budget, initial=spent, bar_format=form, mininterval=0.25) as bar:

        def advance(gained: int) -> None:
            with lock:
                bar.update(gained)

        for ledger in ledgers:
            ledger.listeners.append(advance)
        yield
