"""A study from a TOML file. docs/studies.md describes it."""

import contextlib
import dataclasses
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxevo._core import checks
from jaxevo._core.settings import Check, positive_whole
from jaxevo.algorithms import Algorithm
from jaxevo.problems import Problem
from jaxevo.studies import names, toml_text
from jaxevo.studies.labels import check_cells, combinations, is_blank, label_with, unique
from jaxevo.types import Json

_MOST_BYTES = 1_000_000
_EACH_PROBLEM = "max_evals", "target", "tolerance", "reference", "maximize"
_STOP = "stall_evals", "stall_tolerance", "seconds"
_INHERITED = *_EACH_PROBLEM, *_STOP
_TOP = "key", "runs", "history", "dtype", "baseline", "algorithms", "problems", *_INHERITED
_SHAPE = "lower", "upper", "init", "space", "objectives"
_KINDS = "host", "batched", "noisy", "common"
_LIMITS = "constraints", "equalities", "equality_tolerance"
_PROBLEM = "name", "label", "n", *_SHAPE, "optimum", *_KINDS, *_LIMITS
_MOVES = "shifted", "rotated", "skewed"


def _dotted(table: dict[str, Json], prefix: str = "") -> dict[str, Json]:
    found: dict[str, Json] = {}
    for key, value in table.items():
        found |= (
            _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return found


class StudyFile:
    """The file's contents. Read `dtype` first: problems are built in JAX's default float."""

    def __init__(self, path: Path) -> None:
        self._path, self._lines = path, list[str]()
        if not path.is_file():
            raise ValueError(f"There is no study file {str(path)!r}.")
        with self._at():
            if path.stat().st_size > _MOST_BYTES:
                raise ValueError(
                    f"A study file is limited to {_MOST_BYTES:,} bytes; use lists for sweeps."
                )
            text = toml_text.decoded(path.read_bytes())
            self._top = toml_text.parsed(text)
        self._lines = text.split("\n")
        with self._at():
            self._top = _matched("key", self._top, (*_TOP, "seed"))
            if {"key", "seed"} <= set(self._top):
                raise ValueError("'seed' is another word for key; keep one.")
            self.dtype = names.match("dtype", self._top.get("dtype", "float64"), names.DTYPES)

    @contextlib.contextmanager
    def _at(self, section: str = "", index: int = 0) -> Iterator[None]:
        """Put the place before an error: the entry, and the line with the word at fault."""
        try:
            yield
        except (ValueError, TypeError) as error:
            line = self._line(str(error), section, index)
            place = [
                str(self._path),
                f"line {line}" if line else "",
                section and f"{section} entry {index + 1}",
            ]
            message = toml_text.in_its_own_words(str(error))
            raise ValueError(f"{', '.join(filter(None, place))}: {message}") from error

    def _line(self, message: str, section: str, index: int) -> int | None:
        lines = [line.partition("#")[0].casefold() for line in self._lines]
        starts = [
            i for i, line in enumerate(lines) if re.match(rf"\s*\[\[\s*{section}\s*\]\]", line)
        ]
        first = starts[index] if section and index < len(starts) else 0
        fault = re.match(r"([\w.]+)=", message) or re.search(r"(?<!\w)'(.+?)'(?!\w)", message)
        if fault is None:
            return first + 1 if starts else None
        word = re.compile(rf"(?<![\w-]){re.escape(fault[1].casefold())}(?![\w-])")
        order = [*range(first, len(lines)), *range(first)]  # it may be inherited from the top
        return next((i + 1 for i in order if word.search(lines[i])), None)

    def _entries(self, section: str) -> list[dict[str, Json]]:
        entries = self._top.get(section)
        entries = [entries] if isinstance(entries, str | dict) else entries
        with self._at():
            if not (isinstance(entries, list) and entries):
                raise ValueError(f"It needs {section}: a list of names, or [[{section}]] tables.")
        return [each if isinstance(each, dict) else {"name": each} for each in entries]

    def arguments(self) -> dict[str, Json]:
        """Those of `studies.run`, and `baseline`."""
        algorithms, problems = list[Any](), list[Any]()
        for index, entry in enumerate(self._entries("algorithms")):
            with self._at("algorithms", index):
                algorithms += _algorithms(entry)
                check_cells(len(algorithms))
        for index, entry in enumerate(self._entries("problems")):
            with self._at("problems", index):
                problems += _problems(
                    entry, self._top, self._path.parent, len(algorithms), len(problems)
                )
        with self._at():
            found: dict[str, Json] = {"algorithms": unique("algorithm", algorithms)}
            found["problems"] = unique("problem", [(label, each) for label, each, _ in problems])
            found |= {
                name: {label: own[name] for label, _, own in problems}
                for name in (*_EACH_PROBLEM, "stop")
            }
            if "runs" not in self._top:
                raise ValueError("It needs a number of runs; add a line such as runs = 30.")
            found["runs"] = checks.whole("runs", self._top["runs"], 1)
            found["key"] = checks.whole(
                "key", self._top.get("key", self._top.get("seed", 0)), 0, 2**64 - 1
            )
            found["history"] = checks.whole("history", self._top.get("history", 100), 0)
            baseline = self._top.get("baseline")
            found["baseline"] = baseline and names.match("baseline", baseline, found["algorithms"])
        return found


def _matched(what: str, table: dict[str, Json], known: Iterable[str]) -> dict[str, Json]:
    found: dict[str, Json] = {}
    for key, value in table.items():
        if (name := names.match(what, key, known)) in found:
            raise ValueError(f"{key!r} is given twice; keep one.")
        found[name] = value
    return found


def _name_of(entry: dict[str, Json]) -> str:
    if not isinstance(name := entry.get("name"), str):
        raise ValueError('It needs a name, such as name = "GA" or name = "sphere".')
    return name


def _without_blank_label(entry: dict[str, Json]) -> dict[str, Json]:
    return {key: value for key, value in entry.items() if not (key == "label" and is_blank(value))}


def _algorithms(entry: dict[str, Json]) -> list[tuple[str, Algorithm | None]]:
    """A list of values is a sweep."""
    entry = _dotted(entry)
    own = {key: entry.pop(key) for key in list(entry) if key.casefold() in ("name", "label")}
    own = _without_blank_label(_matched("key", own, ("name", "label")))
    name = names.match("algorithm", _name_of(own), [*names.ALGORITHMS, "default"])
    if name == "default":
        if entry:
            raise ValueError(
                f"The default algorithm has no settings; leave {next(iter(entry))!r} out."
            )
        return [(str(own.get("label", name)), None)]
    values, swept = {}, set()
    for key, value in entry.items():
        is_one_list = key.casefold() == "crossovers"
        if value == []:
            raise ValueError(f"{key}=[] is empty; give at least one value.")
        if isinstance(value, list) and not (is_one_list and not isinstance(value[0], list)):
            swept.add(key)
        values[key] = value if key in swept else [value]
    found: list[tuple[str, Algorithm | None]] = []
    for settings in combinations(values):
        algorithm = names.algorithm_named(name, settings)
        shown = {k: v for k, v in settings.items() if k in swept or "label" not in own}
        found.append(
            (label_with(str(own.get("label", name)), names.as_spelt(algorithm, shown)), algorithm)
        )
    return found


def _check_goals(own: dict[str, Json]) -> None:
    """The study would too, but it knows no lines."""
    by_name: dict[str, Check] = {
        "max_evals": positive_whole,
        "maximize": checks.flag,
        "target": checks.real,
        "tolerance": checks.real,
    }
    for name, check in by_name.items():
        if own[name] is not None:
            check(name, own[name])


def _with_true_optimum(problem: Problem, is_given: bool, tolerance: float | None) -> Problem:
    if is_given:
        return dataclasses.replace(problem, x_optimum=None)
    if (doubt := problem._doubt_of_optimum()) is None:
        return problem
    if tolerance is not None:
        raise ValueError(
            f"{doubt}, so tolerance has nothing to measure from; give the least value within "
            "them as optimum, or a target."
        )
    return dataclasses.replace(problem, optimum=None, x_optimum=None)


def _problems(
    entry: dict[str, Json], top: dict[str, Json], folder: Path, algorithms: int, so_far: int
) -> list[tuple[str, Problem, dict[str, Json]]]:
    entry = _without_blank_label(_matched("key", entry, (*_PROBLEM, *_MOVES, *_INHERITED)))
    has_own_goal = "target" in entry or "tolerance" in entry
    inherited = {
        k: v for k, v in top.items() if not (has_own_goal and k in ("target", "tolerance"))
    }
    own = {name: entry.get(name, inherited.get(name)) for name in _EACH_PROBLEM}
    own["stop"] = names.stop_with(**{name: entry.get(name, top.get(name)) for name in _STOP})
    if own["max_evals"] is None:
        raise ValueError("It needs a budget; add a line such as max_evals = 100000.")
    sizes = entry["n"] if isinstance(entry.get("n"), list) else [entry.get("n")]
    if not sizes:
        raise ValueError("n=[] is empty; give at least one number of variables.")
    _check_goals(own)
    check_cells(algorithms * (so_far + len(sizes)))
    bounds: dict[str, Json] = {name: entry.get(name) for name in _SHAPE}
    kinds: dict[str, Json] = {name: checks.flag(name, entry.get(name, False)) for name in _KINDS}
    found = []
    for n in sizes:
        problem = names.problem_named(_name_of(entry), n=n, **bounds, **kinds, folder=folder)
        changes: dict[str, Json] = {}
        for name in entry.keys() & {"constraints", "equalities"}:
            changes[name] = names.function_in_file(str(entry[name]), folder)
        for name in entry.keys() & {"optimum", "equality_tolerance"}:
            changes[name] = checks.real(name, entry[name])
        problem = dataclasses.replace(problem, **changes)
        for move in _MOVES[:2]:
            if (key := entry.get(move, False)) is not False:
                problem = getattr(problem, move)(checks.whole(move, 0 if key is True else key, 0))
        if checks.flag("skewed", entry.get("skewed", False)):
            problem = problem.skewed()
        problem = _with_true_optimum(problem, "optimum" in entry, own["tolerance"])
        label = str(entry.get("label", problem.name))
        needs_n = len(sizes) > 1 and ("label" in entry or ":" in entry["name"])
        found.append((label_with(label, {"n": n} if needs_n else {}), problem, own))
    return found
