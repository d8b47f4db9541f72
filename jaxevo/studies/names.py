"""Algorithms, operators and problems from the words that name them."""

import ast
import dataclasses
import functools
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxevo import algorithms, ops, problems
from jaxevo._core import checks
from jaxevo._core.function import Function
from jaxevo._core.settings import Settings, flat_settings
from jaxevo.algorithms import Algorithm
from jaxevo.engine import Stop
from jaxevo.engine.run.host.marks import host as on_host
from jaxevo.engine.run.noise import noisy as as_noisy
from jaxevo.problems import Problem
from jaxevo.spaces import Box, Space
from jaxevo.types import Json, Objective, PyTree

ALGORITHMS: dict[str, type[Algorithm]] = {
    name: kind
    for name in algorithms.__all__
    if inspect.isclass(kind := getattr(algorithms, name))
    and issubclass(kind, Algorithm)
    and not inspect.isabstract(kind)
    and kind is not algorithms.Wrapper
}
PROBLEMS: dict[str, Callable[..., Problem]] = {
    name: make for name in problems.__all__ if inspect.isfunction(make := getattr(problems, name))
}


DTYPES = "float64", "float32"


def _plain(text: object) -> str:
    word = re.sub(r"[-_/\s\u2010-\u2015]", "", str(text)).casefold()
    return re.sub(r"^nsga(i{2,3})$", lambda found: f"nsga{len(found[1])}", word)


def match(what: str, word: object, names: Iterable[str]) -> str:
    """The name that `word` spells, whatever its case and dashes, and NSGA's numerals."""
    names = list(names)
    found = (
        [str(word)] if word in names else [name for name in names if _plain(name) == _plain(word)]
    )
    return found[0] if found else checks.one_of(what, word, names)


def algorithm_named(name: str, settings: Mapping[str, Json]) -> Algorithm:
    """An algorithm from words, as a study's cells record it.

    `"crossover": "sbx"` picks an operator, and `"crossover.eta"` sets one of its own settings.

    >>> algorithm_named("ga", {"crossover": "blx", "crossover.alpha": 0.3}).crossover
    blx(alpha=0.3)
    """
    return with_settings(ALGORITHMS[match("algorithm", name, ALGORITHMS)](), settings)


def as_spelt(algorithm: Algorithm, settings: Mapping[str, Json]) -> dict[str, Json]:
    """The `settings` that made `algorithm`, in its own spelling of their names and words."""
    known = {_plain(name): (name, value) for name, value in flat_settings(algorithm).items()}
    found = {}
    for key, given in settings.items():
        name, value = known.get(_plain(key), (key, given))
        found[name] = value if _plain(value) == _plain(given) or isinstance(value, list) else given
    return found


def with_settings(base: Any, settings: Mapping[str, Json]) -> Any:
    fields = {field.name: field for field in dataclasses.fields(base)}
    chosen: dict[str, Json] = {}
    inner: dict[str, dict[str, Json]] = {}
    for key, value in settings.items():
        head, _, tail = key.partition(".")
        field = fields[match(f"{type(base).__name__}'s setting", head, fields)]
        if not tail and field.name in chosen:
            raise ValueError(f"{key!r} is given twice; keep one.")
        if tail:
            inner.setdefault(field.name, {})[tail] = value
        else:
            chosen[field.name] = _from_words(field, value)
    for head, values in inner.items():
        whole = chosen.get(head, getattr(base, head) or fields[head].metadata.get("usual"))
        is_part = isinstance(whole, Settings)
        chosen[head] = (
            with_settings(whole, values) if is_part else _with_keywords(head, whole, values)
        )
    return dataclasses.replace(base, **chosen)


def _from_words(field: dataclasses.Field[Any], value: Json) -> object:
    if field.metadata.get("operators") and isinstance(value, str | list):
        words = re.split(r",(?![^(]*\))", value) if isinstance(value, str) else value
        return [_operator(field.name, word) if isinstance(word, str) else word for word in words]
    if not isinstance(value, str):
        return value
    if value.casefold() == "none":
        return None
    if "options" in field.metadata:
        return match(field.name, value, field.metadata["options"])
    if field.metadata.get("operator"):
        return _operator(field.name, value)
    if "part" in field.metadata:
        kinds = ALGORITHMS | {n: getattr(ops, n) for n in ops.__all__ if n[0].isupper()}
        known = [name for name, kind in kinds.items() if issubclass(kind, field.metadata["part"])]
        return kinds[match(field.name, value, known)]()
    return value


def _operator(what: str, text: str) -> Callable[..., object]:
    """The operator that "sbx" or "sbx(eta=2)" names."""
    word, bracket, rest = text.partition("(")
    function = getattr(ops, match(what, word, (name for name in ops.__all__ if name.islower())))
    if not bracket:
        return function
    try:
        call: Any = ast.parse(f"f({rest}", mode="eval").body
        values = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
        if call.args:
            raise ValueError
    except (SyntaxError, ValueError, AttributeError):
        raise ValueError(f"{what}={text!r} must have the form sbx(eta=2, mode='line').") from None
    return _with_keywords(what, function, values)


def _with_keywords(
    name: str, function: object, values: Mapping[str, Json]
) -> Callable[..., object]:
    if not callable(function):
        raise ValueError(f"{name} has no settings of its own; give it as {name}=VALUE.")
    function = function.unwrap() if isinstance(function, Function) else function
    if isinstance(function, functools.partial):
        values = {**function.keywords, **values}
        function = function.func
    known = inspect.signature(function).parameters
    own = [key for key, parameter in known.items() if parameter.kind is parameter.KEYWORD_ONLY]
    return functools.partial(
        function, **{match(f"{name}'s setting", key, own): value for key, value in values.items()}
    )


def function_in_file(place: str, folder: Path = Path()) -> Objective:
    return _in_file(place, folder, "function", callable)


def _in_file(place: str, folder: Path, what: str, is_one: Callable[[object], bool]) -> Any:
    """What "file.py:name" points to. The file may import its neighbours."""
    file, _, name = place.rpartition(":")
    path = (folder / file).resolve()
    if not path.is_file():
        raise ValueError(f"There is no file {file!r}; write it as file.py:{what}.")
    spec = importlib.util.spec_from_file_location(f"_jaxevo_objective_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ValueError(f"{file!r} is not a Python file; its name must end in .py.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    spec.loader.exec_module(module)
    known = [key for key, value in vars(module).items() if is_one(value)]
    return getattr(module, checks.one_of(f"{file}'s {what}", name, known))


def _built_in(name: str, n: int | None, objectives: int | None) -> Problem:
    make = PROBLEMS[match("problem", name, PROBLEMS)]
    known, given = inspect.signature(make).parameters, {"n": n, "objectives": objectives}
    given = {key: value for key, value in given.items() if value is not None}
    for key in given.keys() - known.keys():
        what = "variables" if key == "n" else key
        raise ValueError(f"{name} has a fixed number of {what}; leave {key} out.")
    if objectives is not None and n is None:  # as many variables off the front as usual
        given["n"] = known["n"].default + checks.whole("objectives", objectives, 2) - 3
    return make(**given)


def _within(problem: Problem, box: Box) -> Problem:
    """Beyond its own bounds, a `confined` function may be lower than its optimum."""
    old = problem.space
    if problem.confined and (np.any(box.lower < old.lower) or np.any(box.upper > old.upper)):
        problem = dataclasses.replace(problem, optimum=None)
    return dataclasses.replace(problem, space=box)


def problem_named(
    name: str,
    *,
    n: int | None = None,
    objectives: int | None = None,
    space: str | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    init: PyTree = None,
    host: bool = False,
    batched: bool = False,
    noisy: bool = False,
    common: bool = False,
    folder: Path = Path(),
) -> Problem:
    """A built-in problem, perhaps with other bounds, or the objective at "file.py:function".

    `batched` implies `host`, and `common` implies `noisy`.
    """
    has_bounds = not (lower is None and upper is None and init is None)
    if ":" in name or name.endswith(".py"):
        if ":" not in name:
            raise ValueError(f"{name!r} names no function; write {name}:function.")
        if objectives is not None:
            raise ValueError(
                f"objectives={objectives} is for DTLZ problems; {name} returns its own."
            )
        if space is not None and (has_bounds or n is not None):
            raise ValueError(
                f"space={space!r} says all about the variables; leave n and bounds out."
            )
        if space is None and (lower is None or upper is None):
            raise ValueError(f"{name} needs bounds; give both lower and upper, or a space.")
        own = space and _in_file(str(space), folder, "space", lambda a: isinstance(a, Space))
        problem = Problem(name=name, fun=function_in_file(name, folder), space=own)
        n = max(np.size(lower), np.size(upper)) if n is None else n
    else:
        given = {"space": space, "batched": batched, "noisy": noisy or common}
        for word in filter(given.get, given):
            raise ValueError(f"{name} is built in; {word} is for your own file.py:function.")
        problem = _built_in(name, n, objectives)
        n = problem.space.size
    if has_bounds:
        box: Any = problem.space
        if not (problem.space is None or isinstance(problem.space, Box)):
            raise ValueError(f"{name} has no real variables; leave the bounds out.")
        lower, upper = box.lower if lower is None else lower, box.upper if upper is None else upper
        problem = _within(problem, Box(lower, upper, shape=(n,), init=init))
    fun = on_host(problem.fun, batched=batched) if host or batched else problem.fun
    return dataclasses.replace(
        problem, fun=as_noisy(fun, common=common) if noisy or common else fun
    )


def stop_with(
    stall_evals: Json, stall_tolerance: float | None, seconds: float | None
) -> Stop | None:
    """In words, `tolerance` alone is the distance from a known optimum."""
    if stall_evals is None and stall_tolerance is None and seconds is None:
        return None
    try:
        tolerance = 0.0 if stall_tolerance is None else stall_tolerance
        return Stop(stall_evals=stall_evals, tolerance=tolerance, seconds=seconds)
    except (TypeError, ValueError) as error:
        raise type(error)(re.sub("^tolerance", "stall_tolerance", str(error))) from None
