"""What a host objective returns beside its value, which only calling it can show."""

import math

import jax
import numpy as np

from jaxevo.engine.run.outputs import Outputs, is_uneven
from jaxevo.engine.storage import trees
from jaxevo.types import PyTree


class Form:
    """One search's. The first evaluation that does not fail sets it for the rest."""

    def __init__(self, has_aux: bool) -> None:
        self.has_aux = has_aux
        self.limits: dict[str, int] | None = None  # how many of each kind a `Constrained` holds
        self.aux: PyTree = None  # in plain containers, for no points
        self.nesting: trees.Nesting | None = None  # of aux, as the objective gives it
        self.is_uneven = False
        self._knows_aux = False

    def opened(self, returned: PyTree) -> Outputs:
        """A failure may be a bare NaN, or an array of them, whatever else is usually returned."""
        return Outputs.of("fun", returned, self.has_aux and not is_bare_failure(returned))

    def recall(self, aux: PyTree) -> None:
        """Keep to the `aux` of some points that a checkpoint holds."""
        if aux is not None and not self._knows_aux:
            self.aux, self._knows_aux = trees.blank_rows(aux, 0), True

    def check_limits(self, value: PyTree, counts: dict[str, int]) -> None:
        """For an evaluation that gave this `value`, and so many limits of each kind."""
        if self.limits is None:
            self.limits, self.is_uneven = counts, is_uneven(value)
        elif odd := self.limits.keys() ^ counts.keys():
            raise ValueError(
                f"fun gave {min(odd)} at some points and not at others; return a je.Constrained "
                "with the same parts at every point, or NaN where the evaluation fails."
            )

    def rows_of_aux(self, aux: PyTree, batch: int | None = None) -> PyTree:
        """A checked copy of the `aux` of one point, or of a `batch` of so many, with a row each."""
        arrays = [_as_numbers(leaf) for leaf in jax.tree.leaves(aux)]
        if batch is None:
            arrays = [array[None] for array in arrays]
        elif any(array.shape[:1] != (batch,) for array in arrays):
            raise ValueError(
                f"fun returned an aux of shapes {[array.shape for array in arrays]} for {batch} "
                "point(s); with batched=True, each of its arrays needs a row for each row of x."
            )
        rows = trees.filled(trees.outline(aux), arrays) if arrays else None
        if not self._knows_aux:
            self.aux, self._knows_aux = jax.tree.map(_for_no_points, rows), True
        if (now := trees.row_shapes(rows)) != (before := trees.row_shapes(self.aux)):
            raise ValueError(
                f"fun returned an aux of shapes {now}, but {before} before; give the same at every "
                "point, or NaN as the value where the evaluation fails."
            )
        self.nesting = self.nesting or trees.Nesting.of(aux)
        return jax.tree.map(_in_type_of, self.aux, rows)


def is_bare_failure(returned: PyTree) -> bool:
    if isinstance(returned, float):
        return math.isnan(returned)
    is_array = isinstance(returned, np.ndarray | np.generic | jax.Array)
    return is_array and returned.dtype.kind == "f" and bool(np.isnan(returned).all())


def _as_numbers(leaf: PyTree) -> np.ndarray:
    array = np.asarray(leaf)
    if np.ma.is_masked(leaf):
        array = np.where(leaf.mask, np.nan, array)
    if array.dtype.kind in "biufc":
        return array
    if jax.dtypes.issubdtype(array.dtype, np.floating):  # of a kind that a file cannot hold
        return array.astype(np.float32)
    raise TypeError(
        f"fun returned {leaf!r:.200} in its aux, which may hold only numbers and arrays of them, "
        "in dicts, tuples or other pytrees."
    )


def _for_no_points(rows: np.ndarray) -> np.ndarray:
    return np.zeros((0, *rows.shape[1:]), jax.dtypes.canonicalize_dtype(rows.dtype))


def _in_type_of(model: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Floats may round, but nothing else may change."""
    with np.errstate(over="ignore", invalid="ignore"):
        cast = (rows if model.dtype.kind == "c" else rows.real).astype(model.dtype)
    may_round = model.dtype.kind in "fc" and np.can_cast(rows.dtype, model.dtype, "same_kind")
    if not (may_round or np.array_equal(cast, rows)):
        raise TypeError(
            f"fun returned {rows[cast != rows][0]} in a part of its aux that is kept as "
            f"{model.dtype}, after its first value; give that part one type at every point, such "
            "as float(...)."
        )
    return cast
