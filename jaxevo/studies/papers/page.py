"""The report that a reproduction fills."""

import csv
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxevo.algorithms import Algorithm
from jaxevo.engine.storage import archive
from jaxevo.problems import Problem
from jaxevo.studies import grid
from jaxevo.studies.labels import Labelled
from jaxevo.studies.report import file_stem
from jaxevo.studies.study import Study
from jaxevo.studies.table import Table, markdown_text, write_text
from jaxevo.types import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
Rows = list[dict[str, Json]]

HOLDS, PARTLY, FAILS = "holds", "holds in part", "does not hold"


def _resource(name: str) -> str:
    return resources.files("jaxevo.studies.papers").joinpath(name).read_text("utf-8")


def published(name: str) -> dict[str, dict[str, str]]:
    """A paper's figures, by the first column of the CSV file beside this one."""
    rows = csv.DictReader(_resource(f"{name}.csv").splitlines())
    return {next(iter(row.values())): row for row in rows}


def spread(name: str, values: ArrayLike, kind: type = float) -> dict[str, Json]:
    """Columns for the median of some `values`, with the least and the greatest as its interval."""
    found = np.quantile(np.asarray(values), [0.5, 0, 1]) if np.size(values) else ()
    return dict(zip((name, f"{name}_low", f"{name}_high"), map(kind, found), strict=False))


class _Test(NamedTuple):
    case: str
    measured: str
    passes: bool


def _verdicts(claims: Sequence[tuple[int, str, list[_Test]]]) -> str:
    """Not a `Table`, which would escape the links to each claim's tests."""
    lines = ["| claim | verdict | evidence |", "| --- | --- | --- |"]
    for number, claim, tests in claims:
        verdict, evidence = "not measured", "See the full form."
        if tests:
            passed = sum(test.passes for test in tests)
            verdict = HOLDS if passed == len(tests) else PARTLY if passed else FAILS
            evidence = f"[Tests passed](#claim-{number}): {passed} of {len(tests)}."
        lines.append(f"| {markdown_text(claim)} | {verdict} | {evidence} |")
    return "\n".join(lines)


def _evidence(number: int, claim: str, tests: Sequence[_Test]) -> str:
    rows = [test._asdict() | {"passes": "yes" if test.passes else "no"} for test in tests]
    return f"### Claim {number}\n\n{markdown_text(claim)}\n\n{Table(rows).markdown()}"


class Page:
    """Runs studies with checkpoints in one folder, and collects verdicts, tables and figures."""

    def __init__(self, folder: Path, *, quick: bool, key: int, progress: bool) -> None:
        self.quick, self.key = quick, key
        self._folder, self._progress, self._parts = folder, progress, list[str]()
        self._claims: dict[str, list[_Test]] = {}
        self._tables = 0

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
        (folder := self._folder / "checkpoints").mkdir(exist_ok=True)
        options |= {"progress": self._progress, "checkpoint": folder / f"{name}.jaxevo"}
        return grid.run(algorithms, problems, key=self.key, **options)

    def check(self, claim: str, passes: object, case: str, measured: str) -> None:
        """Note one test of a `claim`. The claim holds if all its tests pass."""
        self._claims.setdefault(claim, []).append(_Test(case, measured, bool(passes)))

    def table(self, title: str, note: str, rows: Rows, shown: Rows | None = None) -> None:
        """`rows` hold numbers, and go to a CSV file. The page may have them as `shown` instead."""
        if rows:
            self._tables += 1
            name = f"{file_stem(self._tables, title)}.csv"
            write_text(self._folder / name, Table(rows).csv())
            table = Table(shown or rows).markdown()
            self._parts.append(f"### {title}\n\n{note} The numbers are in `{name}`.\n\n{table}")

    def figure(self, name: str, caption: str, figure: "Figure") -> None:
        figure.savefig(self._folder / f"{name}.png")
        self._parts.append(f"![{markdown_text(caption)}]({name}.png)")

    def write(self, name: str, claims: Sequence[str]) -> Path:
        """The paper's own page, which is `name`.md beside this file, around what was measured."""
        opening, mark, reading = _resource(f"{name}.md").partition("\n## ")
        versions = ", ".join(f"{part} {value}" for part, value in archive.environment().items())
        command = f"jaxevo reproduce {name}{' --quick' * self.quick} --seed {self.key}"
        form = self.pick("", " The quick form has fewer problems and runs than the paper.")
        tested = [(n, claim, self._claims.get(claim, [])) for n, claim in enumerate(claims, 1)]
        parts = [
            opening.strip(),
            "## Verdicts",
            _verdicts(tested),
            (mark + reading).strip(),
            "## Measurements",
            f"From `{command}`, in float64, with {markdown_text(versions)}.{form}",
            *(_evidence(number, claim, tests) for number, claim, tests in tested if tests),
        ]
        write_text(self._folder / "report.md", "\n\n".join(parts + self._parts) + "\n")
        return self._folder / "report.md"
