"""The algorithms and problems of a study, each under a label of its own."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from types import UnionType
from typing import Any, TypeAlias, TypeVar

from jaxevo._core.settings import changed_settings, flat_settings
from jaxevo.algorithms import Algorithm
from jaxevo.problems import Problem
from jaxevo.studies.names import with_settings
from jaxevo.types import Json

T = TypeVar("T")
#: One item, a mapping from labels, or a list of either.
Labelled: TypeAlias = T | Mapping[str, T] | Sequence[T | Mapping[str, T]]

MAX_CELLS = 10_000


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"The grid has {count:,} cells, and the limit is {MAX_CELLS:,}; split it into "
            "several studies, which changes no cell's results."
        )


def label_with(name: str, settings: Mapping[str, Json]) -> str:
    return " ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def combinations(values: Mapping[str, Sequence[Json]]) -> list[dict[str, Json]]:
    check_cells(math.prod(len(each) for each in values.values()))
    return [dict(zip(values, one, strict=True)) for one in itertools.product(*values.values())]


def sweep(algorithm: Algorithm, /, **values: Iterable[object]) -> dict[str, Algorithm]:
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


def unique(what: str, pairs: Iterable[tuple[str, T]]) -> dict[str, T]:
    found: dict[str, T] = {}
    for label, item in pairs:
        if not isinstance(label, str):
            raise TypeError(f"The label {label!r} must be a string.")
        if label in found:
            raise ValueError(
                f"More than one {what} is labelled {label!r}; give each its own label."
            )
        found[label] = item
    return found


def is_blank(label: object) -> bool:
    """Whether a label would leave its rows and curves without a name."""
    return isinstance(label, str) and not label.strip()


def _name(item: object) -> str:
    if isinstance(item, Algorithm):
        return label_with(item.name, changed_settings(item))
    if isinstance(item, Problem):
        return "problem" if is_blank(item.name) else item.name
    return "default"


def by_label(what: str, given: Labelled[T], kind: type | UnionType) -> dict[str, T]:
    """One item, a mapping from labels, or a list of either, as a dict."""

    def pairs(item: Any) -> Iterable[tuple[str, Any]]:
        given = item.items() if isinstance(item, Mapping) else [("", item)]
        return [(_name(each) if is_blank(label) else label, each) for label, each in given]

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
