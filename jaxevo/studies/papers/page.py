"""The report that a reproduction fills."""

import csv
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax

from jaxevo.algorithms import Algorithm
from jaxevo.engine.storage import archive
from jaxevo.problems import Problem
from jaxevo.studies import grid
from jaxevo.studies.grid import Labelled
from jaxevo.studies.report import file_stem
from jaxevo.studies.study import Study
from jaxevo.studies.table import Table, write_text
from jaxevo.types import Json

T = TypeVar("T")

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def published(name: str) -> dict[str, dict[str, str]]:
    """A paper's figures, by the first column of the CSV file beside this one."""
    text = resources.files("jaxevo.studies.papers").joinpath(f"{name}.csv").read_text("utf-8")
    return {next(iter(row.values())): row for row in csv.DictReader(text.splitlines())}


class Page:
    """Runs studies with checkpoints in one folder, and collects tables and figures."""

    def __init__(self, folder: Path, *, quick: bool, key: int, progress: bool) -> None:
        self.quick, self.key = quick, key
        self._folder, self._progress, self._parts = folder, progress, list[str]()

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def study(
        self,
        name: str,
        algorithms: Labelled[Algorithm | None],
        problems: Labelled[Problem],
        **options: Any,
    ) -> Study:
        if not self.quick:
            jax.clear_caches()  # a full form compiles hundreds of programs
        options |= {"progress": self._progress, "checkpoint": self._folder / f"{name}.jaxevo"}
        return grid.run(algorithms, problems, key=self.key, **options)

    def table(self, title: str, note: str, rows: list[dict[str, Json]]) -> None:
        if rows:
            stem = file_stem(len(self._parts) + 1, title)
            write_text(self._folder / f"{stem}.csv", Table(rows).csv())
            self._parts.append(f"## {title}\n\n{note}\n\n{Table(rows)}")

    def figure(self, name: str, figure: "Figure") -> None:
        figure.savefig(self._folder / f"{name}.png")
        self._parts.append(f"![{name}]({name}.png)")

    def write(self, title: str) -> Path:
        versions = ", ".join(f"{name} {value}" for name, value in archive.environment().items())
        form = self.pick("Full form", "Quick form, with fewer rows and runs than the paper")
        head = [f"# {title.rstrip('.')}", f"{form}. Key {self.key}, float64, {versions}."]
        write_text(self._folder / "report.md", "\n\n".join(head + self._parts) + "\n")
        return self._folder / "report.md"
