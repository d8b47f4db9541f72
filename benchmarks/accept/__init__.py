"""Checks of the papers' figures. Each module's `rows()` yields a `Row` per figure."""

from typing import NamedTuple


class Row(NamedTuple):
    name: str
    published: str
    measured: str
    accepted: str
    passed: bool
