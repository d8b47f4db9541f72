"""Running every algorithm on every problem."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax.typing import ArrayLike

from jaxevo._core import checks
from jaxevo._core.jax_internals import under_a_transformation
from jaxevo._core.settings import changed_settings, flat_settings
from jaxevo.algorithms import Algorithm
from jaxevo.engine import Result, Stop
from jaxevo.engine.drivers import processes
from jaxevo.engine.drivers.entry import entry_point
from jaxevo.engine.drivers.progress import WhileCompiling, progress_bar
from jaxevo.engine.drivers.solve import (
    carrying,
    empty_table,
    footprint,
    keep_ends,
    own_budget,
    search_of,
    solve,
)
from jaxevo.engine.drivers.watch import Watch
from jaxevo.engine.plan import memory
from jaxevo.engine.plan.data import run_numbers
from jaxevo.engine.plan.fingerprint import fingerprint
from jaxevo.engine.plan.origin import Origin
from jaxevo.engine.plan.request import Request, merged
from jaxevo.engine.plan.setup import Setup
from jaxevo.engine.storage import archive
from jaxevo.engine.storage.checkpoint import Checkpoint, content_of
from jaxevo.problems import Problem
from jaxevo.random import key_number
from jaxevo.studies.labels import Labelled, by_label, check_cells, label_with
from jaxevo.studies.study import Study, assembled
from jaxevo.types import Json, Key

T = TypeVar("T")
#: One value for all problems, or a mapping from their labels.
ByProblem: TypeAlias = T | Mapping[str, T]


class _Shared(NamedTuple):
    """What is the same in every cell."""

    key: Key
    runs: range
    history: int
    origins: dict[tuple[str, str], Origin]  # by cell, how it began in a checkpoint


def _for_each(name: str, value: object, problems: Mapping[str, Problem]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(problems, value)
    for label in value:
        checks.one_of(f"{name}'s problem", label, problems)
    return {label: value.get(label) for label in problems}


def _target(
    problem: Problem, target: float | None, tolerance: float | None, maximize: bool
) -> float | None:
    if tolerance is None:
        return None if target is None else checks.real("target", target)
    if target is not None or problem.optimum is None or maximize:
        raise ValueError(
            f"tolerance={tolerance!r} needs a known least value, the problem's optimum within its "
            "bounds, and no target; give only target."
        )
    return problem.optimum + checks.real("tolerance", tolerance, 0)


def _reference(
    problem: Problem, reference: ArrayLike | None, request: Request
) -> list[float] | None:
    """The point that hypervolumes are measured from: by default 10% beyond the true front."""
    if not request.task.algorithm.several_objectives:
        return None
    if reference is None:
        if problem.front is None or request.task.maximize:
            raise ValueError(
                "It has no known front; give reference, a point to measure hypervolume from."
            )
        reference = np.max(problem.front, axis=0) + 0.1 * np.ptp(problem.front, axis=0)
    point = [checks.real("reference", each) for each in np.ravel(reference)]
    if len(point) != (request.objectives or len(point)):
        raise ValueError(f"reference={point} must have one number for each objective.")
    return point


@entry_point
def run(
    algorithms: Labelled[Algorithm | None],
    problems: Labelled[Problem],
    *,
    key: Key,
    max_evals: ByProblem[int],
    runs: int | range,
    target: ByProblem[float | None] = None,
    tolerance: ByProblem[float | None] = None,
    reference: ByProblem[Sequence[float] | None] = None,
    maximize: ByProblem[bool] = False,
    history: int = 100,
    progress: bool = False,
    checkpoint: archive.PathLike | None = None,
    stop: ByProblem[Stop | None] = None,
) -> Study:
    """Run every algorithm on every problem. Everything is checked before anything runs.

    Each cell is exactly `minimize` with the same `key`, so it depends on no other cell.
    Algorithms that differ only in traced numbers share one compiled program.

    Args:
        algorithms, problems: A list, or a mapping from labels; a list may hold such mappings,
            as `sweep` gives. None stands for the default algorithm. Wrap an objective of your
            own in `jaxevo.problems.Problem`. A blank label gives way to the item's own name.
        key, max_evals, runs, target, history, progress, checkpoint: As in `minimize`.
        tolerance: In place of `target`, a distance from each problem's `optimum`.
        reference: With several objectives, the point to measure hypervolumes from.
        maximize: Seek the greatest values.
        stop: As in `minimize`. Its `seconds` are for each cell.

    `max_evals`, `target`, `tolerance`, `reference`, `maximize` and `stop` may each be a mapping
    from the problems' labels.

    >>> import jaxevo as je
    >>> study = run(je.studies.sweep(je.GA(), crossover_rate=[0.5, 0.9]), je.problems.sphere(3),
    ...             key=0, runs=5, max_evals=900)
    >>> study["GA crossover_rate=0.5", "sphere-3"].fun.shape
    (5,)
    """
    if under_a_transformation():
        raise TypeError("A study cannot run under jit or vmap; call it outside them.")
    methods: dict[str, Algorithm | None] = by_label("algorithm", algorithms, Algorithm | None)
    cases: dict[str, Problem] = by_label("problem", problems, Problem)
    check_cells(len(methods) * len(cases))
    given: dict[str, object] = {"max_evals": max_evals, "target": target, "tolerance": tolerance}
    given |= {"reference": reference, "maximize": maximize, "stop": stop}
    own = {name: _for_each(name, value, cases) for name, value in given.items()}
    shared = _Shared(key, run_numbers(runs), history, _origins_in(checkpoint))

    requests, cells = list[Request](), list[dict[str, Json]]()
    for name, problem in cases.items():
        if doubt := problem._doubt_of_optimum():
            checks.warn(f"{name}: {doubt}; give the problem the optimum and x_optimum within them.")
        options = {option: values[name] for option, values in own.items()}
        planned = [
            _plan(label, each, name, problem, shared, **options) for label, each in methods.items()
        ]
        for request, members in merged([request for request, _ in planned]):
            for place, member in enumerate(members):
                planned[member][1].update(search=len(requests), first_row=place * len(request.runs))
            requests.append(request)
        cells += [cell for _, cell in planned]
    needs = [footprint(request) for request in requests]
    memory.require(max(working for working, _ in needs), sum(kept for _, kept in needs))
    notes = {"key": key_number(key), "runs": len(shared.runs), "cells": cells}
    results = _solve(requests, methods, notes, checks.flag("progress", progress), checkpoint)
    return assembled(notes, results, archive.environment())


def _origins_in(checkpoint: archive.PathLike | None) -> dict[tuple[str, str], Origin]:
    """The default, and the budget that it is sized for, may have changed since."""
    content = content_of(checkpoint, processes.place()) or {}
    return {
        (cell["algorithm"], cell["problem"]): Origin.of(
            content["searches"][cell["search"]]
        )._replace(algorithm=cell["kind"])
        for cell in content.get("cells", ())
    }


def _plan(
    label: str,
    algorithm: Algorithm | None,
    name: str,
    problem: Problem,
    shared: _Shared,
    *,
    max_evals: int,
    target: float | None,
    tolerance: float | None,
    reference: ArrayLike | None,
    maximize: bool | None,
    stop: Stop | None,
) -> tuple[Request, dict[str, Json]]:
    """One cell's search, and what the study records about it."""
    try:
        maximize = checks.flag("maximize", False if maximize is None else maximize)
        setup = Setup(
            algorithm=algorithm,
            space=problem.space,
            key=shared.key,
            max_evals=max_evals,
            target=_target(problem, target, tolerance, maximize),
            x0=None,
            history=shared.history,
            maximize=maximize,
            equality_tolerance=problem.equality_tolerance,
            stop=stop,
            origin=shared.origins.get((label, name)),
        )
        request = Request.of(
            setup,
            problem.fun,
            constraints=problem.constraints,
            equalities=problem.equalities,
            runs=shared.runs,
        )
        known = problem.front if reference is None else reference
        request = request.settled(1 if known is None else max(np.atleast_1d(known).shape[-1], 2))
        request.check_objectives()
        corner = _reference(problem, reference, request)
    except (ValueError, TypeError) as error:
        if type(error) not in (ValueError, TypeError):
            raise
        raise type(error)(f"{label} on {name}: {error}") from error
    ran = request.task.algorithm if algorithm is None else algorithm
    return request, {
        "algorithm": label,
        "problem": name,
        "kind": type(ran).__name__,
        "settings": flat_settings(ran) if algorithm else changed_settings(ran),
        "max_evals": int(request.task.max_evals),
        "target": setup.target,
        "optimum": None if maximize or problem.optimum is None else float(problem.optimum),
        "reference": corner,
        "front": None if problem.front is None or maximize else np.asarray(problem.front),
        "dtype": str(problem.space.dtype),
    }


def _solve(
    requests: list[Request],
    algorithms: dict[str, Algorithm | None],
    notes: dict[str, Json],
    progress: bool,
    path: archive.PathLike | None,
) -> list[Result]:
    tables = [empty_table(request) for request in requests]
    with contextlib.ExitStack() as stack:
        if path is not None:
            held = list(map(search_of, requests, tables))
            settings = _settings(requests, algorithms, notes["cells"])
            keep_ends(requests, tables)
            stack.enter_context(
                Checkpoint(path, "study", settings, held, notes, place=processes.place())
            )
        budget = sum(map(own_budget, requests))
        while_compiling = stack.enter_context(progress_bar(progress, tables, budget))
        results = list[Result]()
        stack.enter_context(carrying(lambda: _finished_part(notes, results)))
        for request, table in zip(requests, tables, strict=True):
            results.append(solve(request, table, _watch(request, while_compiling)))
        return results


def _finished_part(notes: dict[str, Json], results: list[Result]) -> Study | None:
    cells = [cell for cell in notes["cells"] if cell["search"] < len(results)]
    return assembled(notes | {"cells": cells}, results, archive.environment()) if cells else None


def _watch(request: Request, while_compiling: WhileCompiling) -> Watch:
    """The cells that share a program pool their time."""
    seconds = request.setup.seconds
    return Watch(seconds and seconds * len(request.variants), while_compiling=while_compiling)


def _settings(
    requests: list[Request], algorithms: dict[str, Algorithm | None], cells: list[dict[str, Json]]
) -> dict[str, Json]:
    found: dict[str, Json] = {"cells": str(len(cells))}
    problems: dict[str, Json] = {}
    for number, cell in enumerate(cells, 1):
        request, name = requests[cell["search"]], cell["problem"]
        if name not in problems:
            problems[name] = fingerprint(request)
            shared = {k: v for k, v in problems[name].items() if not k.startswith("algorithm")}
            found |= {f"{setting} for {name}": value for setting, value in shared.items()}
        given = algorithms[cell["algorithm"]]
        what = "the default" if given is None else label_with(cell["kind"], changed_settings(given))
        found[f"cell {number}"] = f"{cell['algorithm']} ({what}) on {name}"
    return found
