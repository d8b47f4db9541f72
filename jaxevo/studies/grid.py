"""Running every algorithm on every problem."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxevo import _checks
from jaxevo._settings import changed_settings, flat_settings
from jaxevo.algorithms import Algorithm
from jaxevo.engine import archive, memory
from jaxevo.engine.checkpoint import Checkpoint
from jaxevo.engine.progress import progress_bar
from jaxevo.engine.result import rows_of
from jaxevo.engine.search import Search, merged
from jaxevo.engine.task import run_numbers
from jaxevo.engine.traced import under_a_transformation
from jaxevo.problems import Problem
from jaxevo.random import key_number
from jaxevo.studies.cell import Cell
from jaxevo.studies.names import with_settings
from jaxevo.studies.study import Study

MAX_CELLS = 10_000
_PROGRAMS_KEPT = 48  # thousands of live programs would exhaust the process's memory maps


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"The grid has {count:,} cells, and the limit is {MAX_CELLS:,}; split it into "
            "several studies, which changes no cell's results."
        )


def label_with(name: str, settings: Mapping[str, Any]) -> str:
    return " ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def combinations(values: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    check_cells(math.prod(len(each) for each in values.values()))
    return [dict(zip(values, one, strict=True)) for one in itertools.product(*values.values())]


def sweep(algorithm: Algorithm, /, **values: Iterable[Any]) -> dict[str, Algorithm]:
    """`algorithm` with every combination of the `values` of its settings, by label.

    An operator's own setting has a dotted name: `sweep(GA(), **{"crossover.eta": [2, 15]})`.

    >>> import jaxevo as je
    >>> list(sweep(je.SelfAdaptiveSBX(), alpha=[1.2, 1.5]))
    ['SelfAdaptiveSBX alpha=1.2', 'SelfAdaptiveSBX alpha=1.5']
    """
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm={algorithm!r} must be an algorithm such as je.GA().")
    lists = {}
    for name, each in values.items():
        if isinstance(each, str) or not isinstance(each, Iterable):
            raise TypeError(f"{name}={each!r} must be a list of the values to try.")
        lists[name] = list(itertools.islice(each, MAX_CELLS + 1))
        if not lists[name]:
            raise ValueError(f"{name}={each!r} is empty; give at least one value to try.")
    found = []
    for settings in combinations(lists):
        variant = with_settings(algorithm, settings)
        shown = flat_settings(variant)
        own = {name: shown.get(name, value) for name, value in settings.items()}
        found.append((label_with(algorithm.name, changed_settings(algorithm) | own), variant))
    return unique("algorithm", found)


def unique(what: str, pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for label, item in pairs:
        if not isinstance(label, str):
            raise TypeError(f"The label {label!r} must be a string.")
        if label in found:
            raise ValueError(
                f"More than one {what} is labelled {label!r}; give each its own label."
            )
        found[label] = item
    return found


def _labelled(what: str, given: Any, kind: Any) -> dict[str, Any]:
    """One item, a mapping from labels, or a list of either, as a dict."""

    def pairs(item: Any) -> Iterable[tuple[str, Any]]:
        if isinstance(item, Mapping):
            return item.items()
        if isinstance(item, Algorithm):
            return [(label_with(item.name, changed_settings(item)), item)]
        return [(item.name if isinstance(item, Problem) else "default", item)]

    items = given if isinstance(given, list | tuple) else [given]
    check_cells(len(items))
    found = unique(what, itertools.chain.from_iterable(map(pairs, items)))
    for item in found.values():
        if not isinstance(item, kind):
            example = "je.GA()" if what == "algorithm" else "je.problems.sphere(10)"
            raise TypeError(f"{what}s holds {item!r}; each must be such as {example}.")
    if not found:
        raise ValueError(f"{what}s is empty; give at least one.")
    return found


def _for_each(name: str, value: Any, problems: Mapping[str, Problem]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(problems, value)
    for label in value:
        _checks.one_of(f"{name}'s problem", label, problems)
    return {label: value.get(label) for label in problems}


def _target(problem: Problem, target: Any, tolerance: Any, maximize: bool) -> Any:
    if tolerance is None:
        return None if target is None else _checks.real("target", target)
    if target is not None or problem.optimum is None or maximize:
        raise ValueError(
            f"tolerance={tolerance!r} needs a known least value and no target; give only target."
        )
    return problem.optimum + _checks.real("tolerance", tolerance, 0)


def _reference(problem: Problem, reference: Any, search: Search) -> list[float] | None:
    """The point that hypervolumes are measured from: by default 10% beyond the true front."""
    if not search.task.algorithm.several_objectives:
        return None
    if reference is None and (problem.front is None or search.task.maximize):
        raise ValueError(
            "It has no known front; give reference, a point to measure hypervolume from."
        )
    if reference is None:
        reference = np.max(problem.front, axis=0) + 0.1 * np.ptp(problem.front, axis=0)
    point = [_checks.real("reference", each) for each in np.ravel(reference)]
    if len(point) != (search.objectives or len(point)):
        raise ValueError(f"reference={point} must have one number for each objective.")
    return point


def run(
    algorithms: Any,
    problems: Any,
    *,
    key: Any,
    max_evals: Any,
    runs: int | range,
    target: Any = None,
    tolerance: Any = None,
    reference: Any = None,
    maximize: Any = False,
    history: int = 100,
    progress: bool = False,
    checkpoint: archive.PathLike | None = None,
) -> Study:
    """Run every algorithm on every problem. Everything is checked before anything runs.

    Each cell is exactly `minimize` with the same `key`, so it depends on no other cell.
    Algorithms that differ only in traced numbers share one compiled program.

    Args:
        algorithms, problems: A list, or a mapping from labels; a list may hold such mappings,
            as `sweep` gives. None stands for the default algorithm. Wrap an objective of your
            own in `jaxevo.problems.Problem`.
        key, max_evals, runs, target, history, progress, checkpoint: As in `minimize`.
        tolerance: In place of `target`, a distance from each problem's `optimum`.
        reference: With several objectives, the point to measure hypervolumes from.
        maximize: Seek the greatest values.

    `max_evals`, `target`, `tolerance`, `reference` and `maximize` may each be a mapping from
    the problems' labels.

    >>> import jaxevo as je
    >>> study = run(sweep(je.GA(), crossover_rate=[0.5, 0.9]), je.problems.sphere(3),
    ...             key=0, runs=5, max_evals=900)
    >>> study["GA crossover_rate=0.5", "sphere-3"].fun.shape
    (5,)
    """
    if under_a_transformation():
        raise TypeError("A study cannot run under jit or vmap; call it outside them.")
    algorithms = _labelled("algorithm", algorithms, Algorithm | None)
    problems = _labelled("problem", problems, Problem)
    check_cells(len(algorithms) * len(problems))
    own = {"max_evals": max_evals, "target": target, "tolerance": tolerance}
    own |= {"reference": reference, "maximize": maximize}
    own = {name: _for_each(name, value, problems) for name, value in own.items()}
    shared = {"key": key, "runs": run_numbers(runs), "history": history}

    searches, cells = list[Search](), list[dict[str, Any]]()
    for name, problem in problems.items():
        options = {option: values[name] for option, values in own.items()}
        planned = [
            _plan(label, each, name, problem, shared, **options)
            for label, each in algorithms.items()
        ]
        for search, members in merged([search for search, _ in planned]):
            for place, member in enumerate(members):
                planned[member][1].update(search=len(searches), first_row=place * len(search.runs))
            searches.append(search)
        cells += [cell for _, cell in planned]
    needs = [search.footprint() for search in searches]
    memory.require(max(working for working, _ in needs), sum(kept for _, kept in needs))
    notes = {"key": key_number(key), "runs": len(shared["runs"]), "cells": cells}
    results = _solve(searches, algorithms, notes, _checks.flag("progress", progress), checkpoint)
    return assembled(notes, results, archive.environment())


def _plan(
    label: str,
    algorithm: Algorithm | None,
    name: str,
    problem: Problem,
    shared: dict[str, Any],
    *,
    max_evals: Any,
    target: Any,
    tolerance: Any,
    reference: Any,
    maximize: Any,
) -> tuple[Search, dict[str, Any]]:
    """One cell's search, and what the study records about it."""
    try:
        maximize = _checks.flag("maximize", False if maximize is None else maximize)
        goal = {"target": _target(problem, target, tolerance, maximize), "maximize": maximize}
        objective = {"fun": problem.fun, "space": problem.space, "constraints": problem.constraints}
        unused: dict[str, Any] = {"args": (), "run_args": (), "x0": None}
        search = Search.of(
            algorithm=algorithm, max_evals=max_evals, **goal, **objective, **unused, **shared
        ).settled(several_objectives=reference is not None or problem.front is not None)
        search.check_objectives()
        reference = _reference(problem, reference, search)
    except (ValueError, TypeError) as error:
        if type(error) not in (ValueError, TypeError):
            raise
        raise type(error)(f"{label} on {name}: {error}") from error
    ran = search.task.algorithm if algorithm is None else algorithm
    return search, {
        "algorithm": label,
        "problem": name,
        "kind": type(ran).__name__,
        "settings": flat_settings(ran) if algorithm else changed_settings(ran),
        "max_evals": int(search.task.max_evals),
        "target": goal["target"],
        "optimum": None if maximize or problem.optimum is None else float(problem.optimum),
        "reference": reference,
        "front": None if problem.front is None or maximize else np.asarray(problem.front),
        "dtype": str(problem.space.dtype),
    }


def _solve(
    searches: list[Search],
    algorithms: dict[str, Any],
    notes: dict[str, Any],
    progress: bool,
    path: Any,
) -> list[Any]:
    ledgers, results = [search.ledger() for search in searches], []
    with contextlib.ExitStack() as stack:
        if path is not None:
            held = [(ledger, s.task.point) for ledger, s in zip(ledgers, searches, strict=True)]
            settings = _settings(searches, algorithms, notes["cells"])
            stack.enter_context(Checkpoint(path, "study", settings, held, notes))
        stack.enter_context(progress_bar(progress, ledgers, sum(s.own_budget for s in searches)))
        for search, ledger in zip(searches, ledgers, strict=True):
            results.append(search.solve(ledger))
            if len(results) % _PROGRAMS_KEPT == 0:
                jax.clear_caches()
    return results


def _settings(
    searches: list[Search], algorithms: dict[str, Any], cells: list[dict[str, Any]]
) -> dict[str, Any]:
    found: dict[str, Any] = {"cells": str(len(cells))}
    problems: dict[str, Any] = {}
    for number, cell in enumerate(cells, 1):
        search, name = searches[cell["search"]], cell["problem"]
        if name not in problems:
            problems[name] = search.settings()
            shared = {k: v for k, v in problems[name].items() if not k.startswith("algorithm")}
            found |= {f"{setting} for {name}": value for setting, value in shared.items()}
        given = algorithms[cell["algorithm"]]
        what = "the default" if given is None else label_with(cell["kind"], changed_settings(given))
        found[f"cell {number}"] = f"{cell['algorithm']} ({what}) on {name}"
    return found


def assembled(notes: dict[str, Any], results: list[Any], environment: dict[str, str]) -> Study:
    """The study whose cells, as `notes` describe them, are rows of `results`."""
    cells = []
    for cell in map(dict, notes["cells"]):
        result, first = results[cell.pop("search")], cell.pop("first_row")
        cells.append(Cell(**cell, result=rows_of(result, slice(first, first + notes["runs"]))))
    return Study(cells=tuple(cells), key=notes["key"], environment=environment)
