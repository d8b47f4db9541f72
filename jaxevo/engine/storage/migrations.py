"""Bringing the content of an older file to the present format."""

import numpy as np

from jaxevo.types import Json

_RUNNING = 0  # the status, as format 1 wrote it


def migrated(content: dict[str, Json]) -> dict[str, Json]:
    return _from_format_1(content) if content["format"] == 1 else content


def _from_format_1(content: dict[str, Json]) -> dict[str, Json]:
    """A checkpoint had one budget for good, the states of running runs only, and no answers."""
    if "settings" not in content:
        return content
    budgets = {cell["search"]: cell["max_evals"] for cell in content.get("cells", ())}
    for number, search in enumerate(content["searches"]):
        budget = budgets[number] if budgets else int(content["settings"]["max_evals"])
        status = search["result"]["status"] if search["result"] else np.zeros(0)
        search["max_evals"] = search["first_max_evals"] = budget
        search["state_rows"], search["answers"] = search["rows"][status == _RUNNING], []
    return content
