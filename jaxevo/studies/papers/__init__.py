"""The five papers' tables and figures, measured again.

Each module has `COST`, `CLAIMS` and `measure`, and a Markdown file with the reading of its paper.
"""

from pathlib import Path
from types import ModuleType

from jaxevo.studies.papers import cco, imdm, mcpc, rcma, sbx
from jaxevo.studies.papers.page import Page

PAPERS: dict[str, ModuleType] = {"sbx": sbx, "rcma": rcma, "mcpc": mcpc, "imdm": imdm, "cco": cco}


def reproduce(name: str, folder: Path, *, quick: bool, key: int, progress: bool) -> Path:
    """Write the paper's report into `folder`, and return its path. Needs 64-bit mode."""
    page = Page(folder, quick=quick, key=key, progress=progress)
    PAPERS[name].measure(page)
    return page.write(name, PAPERS[name].CLAIMS)
