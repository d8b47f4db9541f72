"""Save a release's files for the tests: python -m tools.save_release MODULE FOLDER

MODULE, such as tests.saved_searches_0_3, has the calls: `SEARCHES` by name, and a `study` of two
cells. Each gets the result of an unbroken call, and a checkpoint that was paused partway.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from pathlib import Path

import jaxevo as je
from tests.helpers import interrupted


def is_partway(path: Path) -> bool:
    """Whether every run of a search has begun and none has ended, or a study has one cell."""
    try:
        saved = je.load(path)
    except ValueError:  # a study with no cell yet
        return False
    if isinstance(saved, je.studies.Study):
        return len(saved.cells) == 1
    return len(saved.run) > 1 and bool((saved.status == je.Status.RUNNING).all())


def pause(call: Callable[[Path], object], path: Path) -> None:
    """After as many slices as leave it partway, since a later state has more in it."""
    for slices in 360, 40, 12, 4, 2:
        path.unlink(missing_ok=True)
        interrupted(functools.partial(call, path), notes=slices, may_end=True)
        if is_partway(path):
            return
    sys.exit(f"{path.name} could not be paused; give its call another budget.")


if __name__ == "__main__":
    calls, folder = importlib.import_module(sys.argv[1]), Path(sys.argv[2])
    if folder.exists():
        sys.exit(f"{folder} exists, and a release's files are never written again.")
    folder.mkdir(parents=True)
    for name, call in (calls.SEARCHES | {"study": calls.study}).items():
        call().save(folder / f"{name}.result.jaxevo")
        pause(call, folder / f"{name}.paused.jaxevo")
