"""A study as a folder of Markdown, CSV and pictures."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxevo.studies import plots
from jaxevo.studies.cell import Grid
from jaxevo.studies.table import Table, markdown_text, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTTED = 40  # problems; each takes a second or so


def file_stem(number: int, label: str) -> str:
    """A safe file name. The number keeps apart labels that differ only in what is dropped."""
    return f"{number}-" + re.sub(r"[^a-z0-9]+", "-", label.lower()).strip("-")[:60]


def _figures(study: Grid, problem: str) -> Iterator[tuple[str, "Figure"]]:
    results = study.results(problem)
    first = study.cell(next(iter(results)), problem)
    kept_history = first.result.history.evals.size > 0
    if first.result.objectives > 1:
        yield (
            "fronts",
            plots.front_plot(first.result)(results, true_front=first.front, title=problem),
        )
    elif kept_history:
        yield "convergence", plots.plot_convergence(results, optimum=first.optimum, title=problem)
    if first.target is not None:
        yield "run lengths", plots.plot_run_lengths(results, title=problem)
    for setting in plots.swept_settings(study, problem):
        yield f"sweep of {setting}", plots.plot_sweep(study, setting, problem=problem)
    for name in plots.ADAPTED if kept_history else ():
        if have := {k: r for k, r in results.items() if name in r.history.diagnostics}:
            yield name, plots.plot_diagnostic(have, name, title=problem)


def write_report(
    folder: Path, study: Grid, runs: Table, tables: dict[str, Table], facts: dict[str, object]
) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    made_with = ", ".join(f"{name} {value}" for name, value in facts.items())
    page = ["# Study", f"Made with {made_with}. Intervals are at 95%."]
    write_text(folder / "runs.csv", runs.csv())
    for name, table in tables.items():
        if table.rows:
            write_text(folder / f"{name}.csv", table.csv())
            page += [f"## {name.title()}", table.markdown()]
    for number, problem in enumerate(study.problems[:_MOST_PLOTTED], 1):
        page.append(f"## {markdown_text(problem)}")
        for name, figure in _figures(study, problem):
            picture = file_stem(number, f"{problem[:30]} {name}") + ".png"
            figure.savefig(folder / picture)
            page.append(f"![{markdown_text(name)}]({picture})")
    if len(study.problems) > _MOST_PLOTTED:
        page.append(f"Only the first {_MOST_PLOTTED} problems are plotted.")
    write_text(folder / "report.md", "\n\n".join(page) + "\n")
    return folder / "report.md"
