"""Opening what was saved."""

import json
import math
from typing import Any

import numpy as np

from jaxevo.engine import Result, Status
from jaxevo.engine.run.task import point_shapes
from jaxevo.engine.storage import archive
from jaxevo.engine.storage.result import restored
from jaxevo.engine.storage.trees import rows_of
from jaxevo.spaces import Space
from jaxevo.studies.study import Study, assembled
from jaxevo.types import Json, PyTree


def load(path: archive.PathLike, *, like: PyTree = None) -> Any:
    """The `Result` or `Study` in a file that `save` or `checkpoint=` wrote, as NumPy arrays.

    A search that is under way gives the runs that have begun, and a study its finished cells.
    Points that were instances of a class of your own come back as dicts, unless `like` is a
    point with their structure, or the space. Likewise, options of a `Choice` that are not plain
    data come back as their index, unless `like` is the space.

    >>> import os, tempfile, jaxevo as je
    >>> result = je.minimize(abs, je.Box(-1, 1), key=0, max_evals=900, algorithm=je.GA(), runs=3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(path := os.path.join(folder, "result.jaxevo"))
    ...     load(path).evals.tolist()
    [900, 900, 900]
    """
    content = archive.read(path)
    if isinstance(like, Space):
        like = point_shapes(like._for_python() if '{"choice":' in _outline(content) else like)
    if content.get("kind") not in ("result", "study"):
        raise ValueError(f"{str(path)!r} holds neither a result nor a study.")
    found = _study(content, like) if content["kind"] == "study" else _result(content, like)
    if found is None:
        raise ValueError(f"{str(path)!r} holds no result yet; repeat the call that made it.")
    return found


def _outline(content: dict[str, Json]) -> str:
    results = (search["result"] for search in content.get("searches", ()))
    return json.dumps([result["x"]["outline"] for result in results if result])


def _result(content: dict[str, Json], like: PyTree) -> Result | None:
    if (fields := content["searches"][0]["result"]) is None:
        return None
    result = restored(fields, like)
    return rows_of(result, 0) if content.get("one_run") else result


def _study(content: dict[str, Json], like: PyTree) -> Study | None:
    searches, runs, cells = content["searches"], content["runs"], []
    results = [each["result"] and restored(each["result"], like) for each in searches]
    for cell in content["cells"]:
        if (result := results[cell["search"]]) is None:
            continue
        if searches[cell["search"]].get("max_evals", math.inf) < cell["max_evals"]:
            continue  # it has yet to go on to a larger budget
        rows = searches[cell["search"]].get("rows", np.arange(len(result.run)))
        first, end = np.searchsorted(rows, [cell["first_row"], cell["first_row"] + runs])
        if np.count_nonzero(result.status[first:end] != Status.RUNNING) == runs:
            cells.append(cell | {"first_row": first})
    return assembled(content | {"cells": cells}, results, content["environment"]) if cells else None
