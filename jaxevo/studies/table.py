"""Tables, as Markdown or CSV. Text in them stays text."""

import csv
import dataclasses
import io
import math
import re
from typing import TYPE_CHECKING

from jaxevo._core.html import html_table
from jaxevo.engine.storage import archive
from jaxevo.types import Json

if TYPE_CHECKING:
    import pandas

_MOST_SHOWN = 200  # rows, in a notebook
_MARKUP = re.compile(r"[\\`*\[\]<>|$~&#]|(?<![^\W_])_|_(?![^\W_])")


def markdown_text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.splitlines()))


def shown(value: Json) -> str:
    """A value for people: counts in full, other numbers to four digits."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e8 else f"{value:.4g}"
    return f"{value:,}" if type(value) is int else str(value)


def _csv_cell(value: Json) -> object:
    """A spreadsheet would run text that starts like a formula; an apostrophe stops it."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
    return f"'{value}" if is_formula else value


def write_text(path: archive.PathLike, text: str) -> None:
    archive.replace(archive.as_path("path", path), lambda file: file.write(text.encode()))


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """Rows that share their columns, as dicts.

    >>> print(Table([{"name": "a|b", "value": 0.123456}]))
    | name | value  |
    | ---  | ---    |
    | a\\|b | 0.1235 |
    """

    rows: list[dict[str, Json]]

    @property
    def columns(self) -> list[str]:
        return list({name: None for row in self.rows for name in row})

    def _cells(self) -> list[list[str]]:
        """The head, then the rows. The columns `a_low` and `a_high` join `a` as its interval."""
        everything = self.columns
        ends = {name + end for name in everything for end in ("_low", "_high")}
        columns = [name for name in everything if name not in ends]

        def cell(row: dict[str, Json], name: str) -> str:
            low, high = (shown(row.get(name + end)) for end in ("_low", "_high"))
            return shown(row.get(name)) + (f" ({low} to {high})" if low and low != high else "")

        return [columns, *([cell(row, name) for name in columns] for row in self.rows)]

    def _markdown_cells(self) -> list[list[str]]:
        head, *rows = ([*map(markdown_text, line)] for line in self._cells())
        return [head, ["---"] * len(head), *rows]

    def markdown(self) -> str:
        """For reading. The columns `a_low` and `a_high` join `a` as its interval."""
        return "\n".join("| " + " | ".join(line) + " |" for line in self._markdown_cells())

    def to_pandas(self) -> "pandas.DataFrame":
        """A data frame with every column and every digit. It needs pandas to be installed."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas; run pip install pandas.") from error
        return pandas.DataFrame(self.rows, columns=self.columns)

    def csv(self) -> str:
        """For programs, with every digit."""
        text, columns = io.StringIO(), self.columns
        writer = csv.writer(text)
        writer.writerow(map(_csv_cell, columns))
        writer.writerows([_csv_cell(row.get(name)) for name in columns] for row in self.rows)
        return text.getvalue()

    def __repr__(self) -> str:
        """The Markdown, with its columns lined up for a terminal."""
        lines = self._markdown_cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)

    def _repr_html_(self) -> str:
        head, *rows = self._cells()
        more = [[f"and {len(rows) - _MOST_SHOWN:,} more rows"]] * (len(rows) > _MOST_SHOWN)
        return html_table(head, rows[:_MOST_SHOWN] + more)
