"""The outcome of a study."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from jaxevo._core import checks
from jaxevo.engine import Result, Status
from jaxevo.engine.storage import archive
from jaxevo.engine.storage.result import stored, usable
from jaxevo.engine.storage.trees import rows_of
from jaxevo.studies import statistics
from jaxevo.studies.cell import Cell, Grid, evals_to_target
from jaxevo.studies.report import write_report
from jaxevo.studies.table import Table
from jaxevo.types import Json


def _with_interval(name: str, estimate: statistics.Estimate) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))


def _summary(cell: Cell) -> dict[str, Json]:
    ordered = np.sort(cell.scores)[:: -1 if cell.higher_is_better else 1].tolist()
    row = {"problem": cell.problem, "algorithm": cell.algorithm, "runs": len(ordered)}
    row |= {"best": ordered[0], **_with_interval("median", statistics.median(cell.scores))}
    row |= {"worst": ordered[-1], **_with_interval("mean", statistics.mean(cell.scores))}
    if cell.target is not None:
        reached = np.isfinite(evals_to_target(cell.result))
        expected = statistics.expected_evals(cell.result.evals, reached)
        row |= _with_interval("success_rate", statistics.share(reached))
        row |= _with_interval("expected_evals", expected)
    return row | {"unusable": int(np.sum(~usable(cell.result)))}


def _costs(cell: Cell, measure: str) -> np.ndarray:
    if measure == "evals":
        return evals_to_target(cell.result)
    return -cell.scores if cell.higher_is_better else cell.scores


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study(Grid):
    """What `run` returns. `study[algorithm, problem]` is a cell's `Result`, by the two labels.

    >>> import jaxevo as je
    >>> study = je.studies.run(je.GA(), je.problems.sphere(3), key=0, runs=5, max_evals=900)
    >>> study.algorithms, study.problems, study.summary().rows[0]["runs"]
    (['GA'], ['sphere-3'], 5)
    """

    key: int
    environment: dict[str, str]  # the versions and the backend

    @functools.cached_property
    def _summaries(self) -> list[dict[str, Json]]:
        return [_summary(cell) for cell in self.cells]

    def summary(self) -> Table:
        """A row for each cell, with 95% intervals. docs/studies.md defines the columns."""
        return Table([dict(row) for row in self._summaries])

    def compare(self, baseline: str | None = None, *, measure: str = "score") -> Table:
        """Each algorithm against `baseline`, by default the first, on each problem.

        `measure` is "score", or "evals" to the target. `a12` is the chance that a run beats one
        of the baseline's. Holm's correction covers the whole table, each test apart.
        """
        checks.one_of("measure", measure, ("score", "evals"))
        baseline = checks.one_of("baseline", baseline or self.algorithms[0], self.algorithms)
        others = {cell.problem: cell for cell in self.cells if cell.algorithm == baseline}
        rows: list[dict[str, Json]] = []
        for cell in self.cells:
            other = others.get(cell.problem, cell)
            if other is cell or (measure == "evals" and cell.target is None):
                continue
            samples = _costs(cell, measure), _costs(other, measure)
            p, a12 = statistics.mann_whitney(*samples)
            row = {"problem": cell.problem, "algorithm": cell.algorithm, "baseline": baseline}
            tests = {"welch_p": statistics.welch(*samples), "mann_whitney_p": p}
            rows.append({**row, "measure": measure, "a12": a12, **tests})
        for test in "welch", "mann_whitney":
            for each, p in zip(rows, statistics.holm([r[f"{test}_p"] for r in rows]), strict=True):
                each[f"{test}_holm"] = p
        return Table(rows)

    def per_run(self) -> Table:
        """A row for each run, with all that it takes to replay it."""
        rows = []
        for cell in self.cells:
            result, labels = cell.result, {"problem": cell.problem, "algorithm": cell.algorithm}
            shared: dict[str, Json] = {
                "key": self.key,
                "max_evals": cell.max_evals,
                "target": cell.target,
            }
            shared |= {"dtype": cell.dtype, "kind": cell.kind}
            shared |= {f"setting.{name}": value for name, value in cell.settings.items()}
            violation = np.reshape(result.violation, (len(cell.scores), -1)).min(axis=1)
            columns = result.run, cell.scores, violation, result.evals, result.status
            for run, score, least, evals, status in zip(
                *(c.tolist() for c in columns), strict=True
            ):
                own = {"run": run, "score": score, "violation": least, "evals": evals}
                rows.append({**labels, **own, "status": Status(status).name, **shared})
        return Table(rows)

    def save(self, path: archive.PathLike) -> None:
        """Write the whole study for `jaxevo.load`."""
        names = [field.name for field in dataclasses.fields(Cell) if field.name != "result"]
        cells = [
            {name: getattr(cell, name) for name in names} | {"search": index, "first_row": 0}
            for index, cell in enumerate(self.cells)
        ]
        content = {"environment": self.environment, "key": self.key, "cells": cells}
        content["runs"] = len(self.cells[0].result.run)
        content["searches"] = [{"result": stored(cell.result)} for cell in self.cells]
        archive.write(archive.as_path("path", path), "study", content)

    def report(self, folder: archive.PathLike, *, baseline: str | None = None) -> Path:
        """Write the tables as CSV, the plots, and report.md, whose path is returned."""
        compared = [self.compare(baseline, measure=measure) for measure in ("score", "evals")]
        comparisons = Table([row for table in compared for row in table.rows])
        tables = {"summary": self.summary(), "comparisons": comparisons}
        facts = {"key": self.key, "dtype": ", ".join(sorted({cell.dtype for cell in self.cells}))}
        return write_report(Path(folder), self, self.per_run(), tables, facts | self.environment)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def assembled(notes: dict[str, Json], results: list[Result], environment: dict[str, str]) -> Study:
    """The study whose cells, as `notes` describe them, are rows of `results`."""
    cells = []
    for cell in map(dict, notes["cells"]):
        result, first = results[cell.pop("search")], cell.pop("first_row")
        cells.append(Cell(**cell, result=rows_of(result, slice(first, first + notes["runs"]))))
    return Study(cells=tuple(cells), key=notes["key"], environment=environment)
