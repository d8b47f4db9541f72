"""Values that came from outside for a step that is not yet complete."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxevo.engine.run.intake import has_failed
from jaxevo.engine.run.values import Values, values_in, with_aux
from jaxevo.engine.storage.trees import ByPath, blank_rows, by_path, row_shapes, rows_of
from jaxevo.types import PyTree

ADDED = -1  # the slot of a point that was never asked for


class Answers(NamedTuple):
    """A row for each point. The objective's values still have all their digits."""

    runs: np.ndarray  # places in a tile
    slots: np.ndarray
    genomes: np.ndarray
    values: Values

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return self.runs, self.slots

    def by_row(self, rows: np.ndarray) -> dict[int, ByPath]:
        """As a table keeps them, for a tile of those `rows`."""
        parts = {"slots": self.slots, "genomes": self.genomes, **by_path(self.values)}
        order = np.argsort(self.runs, kind="stable")
        runs, firsts = np.unique(self.runs[order], return_index=True)
        groups = zip(runs, np.split(order, firsts[1:]), strict=False)
        return {int(rows[run]): rows_of(parts, own) for run, own in groups}


def kept_for(rows: np.ndarray, kept: dict[int, ByPath], dtype: np.dtype) -> Answers | None:
    """The inverse of `Answers.by_row`."""

    def of_run(run: int, own: ByPath) -> Answers:
        values = values_in(own)
        return Answers(np.full(len(own["slots"]), run), own["slots"], own["genomes"], values)

    found = [of_run(run, kept[row]) for run, row in enumerate(rows.tolist()) if row in kept]
    return together(found, dtype) if found else None


def are_alike(first: Values, second: Values) -> bool:
    both_or_neither = (first.violation is None) == (second.violation is None)
    has_like_aux = row_shapes(first.aux) == row_shapes(second.aux)
    return first.fun.shape[1:] == second.fun.shape[1:] and both_or_neither and has_like_aux


def shaped_like(model: Values, values: Values, dtype: np.dtype) -> Values:
    """`values`, which must be of the `model`'s kind, unless they are failures: those become so."""
    if not has_failed(values.fun):
        if not are_alike(model, values):
            raise ValueError(
                "Give as many objectives as before, and constraints always or never."
                + " Give the same aux at every point." * (model.aux is not None)
            )
        return values

    def part(own: PyTree, like: PyTree, filler: float) -> PyTree:
        shape = None if like is None else (len(values.fun), *like.shape[1:])
        is_fitting = own is not None and own.shape == shape
        return own if is_fitting else shape and np.full(shape, filler, dtype)

    failures = Values._make(map(part, values, model, (np.nan, np.inf, np.nan)))
    return with_aux(failures, blank_rows(model.aux, len(values.fun)))


def _with_even_failures(parts: Sequence[Answers]) -> list[Answers]:
    """Constraints that failed at every point of a part get as many columns as the others have."""
    excesses = [part.values.excess for part in parts]
    width = max((each.shape[1] for each in excesses if each is not None), default=0)

    def widened(values: Values) -> Values:
        excess: PyTree = values.excess
        if excess is None or excess.shape[1] == width or not np.isnan(excess).any(axis=1).all():
            return values
        excess = np.full((len(excess), width), np.nan, excess.dtype)
        return values._replace(excess=excess)

    return [part._replace(values=widened(part.values)) for part in parts]


def together(parts: Sequence[Answers], dtype: np.dtype) -> Answers:
    """If the points have different numbers of constraints, only their violations are kept."""

    def says_most(values: Values) -> tuple[bool, bool]:
        is_known = not has_failed(values.fun)
        return is_known, is_known or values.fun.ndim > 1 or len(jax.tree.leaves(values)) > 1

    parts = _with_even_failures(parts)
    model = max((part.values for part in parts), key=says_most)
    parts = [part._replace(values=shaped_like(model, part.values, dtype)) for part in parts]
    excesses = [part.values.excess for part in parts]
    if len({None if each is None else each.shape[1:] for each in excesses}) > 1:
        parts = [part._replace(values=part.values._replace(excess=None)) for part in parts]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
