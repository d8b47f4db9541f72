"""Asking the user's functions again for values that a checkpoint knows."""

import functools
import math
from collections.abc import Collection

import jax
import numpy as np

from jaxevo.engine.plan.request import Request
from jaxevo.engine.plan.samples import SAMPLES, probed, sample_points
from jaxevo.engine.run.host.marks import Host
from jaxevo.engine.run.intake import FUN
from jaxevo.engine.storage.result import Result
from jaxevo.engine.storage.trees import plain, rows_of
from jaxevo.types import PyTree

_LIMITS = {"constraints", "equalities"}
_ROUNDING = 64  # last bits, of a value of the usual size, that another program may get wrong


def agree(old: np.ndarray, new: np.ndarray, dtype: np.dtype, usual: PyTree = ()) -> bool:
    """Whether `old` lies among the rows of `new`, up to the rounding of another machine.

    A value near 0 may be what is left of terms as large as the `usual` ones.
    """
    if old.shape != new.shape[1:]:
        return False
    eps, sizes = float(np.finfo(dtype).eps), np.abs(np.ravel(usual))
    size = np.median(sizes[np.isfinite(sizes)]) if np.isfinite(sizes).any() else 0
    slack = math.sqrt(eps) / 10 * np.abs(old) + _ROUNDING * eps * size
    low, high = np.fmin.reduce(new), np.fmax.reduce(new)
    with np.errstate(invalid="ignore"):
        is_among = (low <= old + slack) & (old - slack <= high) & np.isfinite(old)
    return bool(np.all(is_among | (old == low) | (np.isnan(old) & np.isnan(low))))


def _around(x: PyTree, count: int) -> PyTree:
    """`x` and some points within rounding of it, as a best point often lies right on a jump."""
    rng = np.random.default_rng(0)

    def copies(leaf: np.ndarray) -> np.ndarray:
        rows = np.repeat(np.asarray(leaf)[None], count, axis=0)
        if rows.dtype.kind == "f":
            moves = np.finfo(rows.dtype).eps * rng.choice([-4, 4], rows[1:].shape)
            rows[1:] = np.where(leaf % 1 == 0, leaf, leaf * (1 + moves))
        return rows

    return jax.tree.map(copies, x)


def _another(field: str) -> str:
    return {"fun": "another objective", "aux": "another aux"}.get(
        field, "another set of constraints"
    )


def _as_table(rows: PyTree) -> np.ndarray | None:
    """Some points' values, or all the numbers in their aux, with a row for each point."""
    leaves = [np.reshape(a, (len(a), np.size(a[0]))) for a in jax.tree.leaves(plain(rows))]
    parts = [b for a in leaves for b in ((a.real, a.imag) if np.iscomplexobj(a) else (a,))]
    return (
        np.hstack([a if a.dtype.kind == "f" else a.astype(float) for a in parts]) if parts else None
    )


class KnownValues:
    """Those at a few fixed points, and those at the best points so far."""

    def __init__(self, request: Request) -> None:
        self._request, self._dtype = request, request.task.space.dtype
        #: The functions that are not marked as costly.
        self.cheap = {name for name, f in request.functions.items() if not isinstance(f, Host)}

    @functools.cached_property
    def samples(self) -> dict[str, np.ndarray]:
        """The `cheap` functions at the fixed points, by the fields of `Values`."""
        request = self._request
        if not (names := self.cheap - ({FUN} if request.host and request.setup.noise else set())):
            return {}
        try:
            found = probed(request, sample_points(request.task.space), 0, names)._asdict()
        except Exception:
            if request.host is None:
                raise
            return {}  # Python code that the search may never take to such a point
        tables = {f: _as_table(rows) for f, rows in found.items() if f != "fun" or FUN in names}
        return {field: table for field, table in tables.items() if table is not None}

    def change(
        self,
        samples: dict[str, np.ndarray],
        result: Result | None,
        runs: np.ndarray,
        names: Collection[str],
    ) -> str | None:
        """In words, how those functions differ from the `samples` or from the `result` of `runs`.

        A function on the host is called at one best point only.
        """
        for field, old in samples.items():
            if not agree(old, self.samples.get(field, old)[None], self._dtype, old):
                return _another(field)
        request = self._request
        names = set(names) - ({FUN} if request.setup.noise else set())  # whose `fun` is a mean
        if names & _LIMITS:  # the violation is that of both
            names |= request.functions.keys() & _LIMITS
        if result is None or not names:
            return None
        is_finite = np.isfinite(np.asarray(result.fun)).reshape(len(runs), -1).all(axis=1)
        for row in np.flatnonzero(is_finite)[: 1 if request.host else SAMPLES]:
            run = int(runs[row]) % len(request.runs)
            if change := self._change_at(rows_of(result, row), run, names):
                return change
        return None

    def _change_at(self, best: Result, run: int, names: Collection[str]) -> str | None:
        request, known = self._request, (vars(best)["x"], best.fun, best.violation, best.aux)
        x, fun, violation, aux = rows_of(known, 0) if best.objectives > 1 else known
        points = _around(x, 1 if request.host else SAMPLES)

        def values_now(names: Collection[str]) -> dict[str, np.ndarray]:
            values = probed(request, points, run, names)
            found = {"fun": values.fun if FUN in names else None, "violation": values.violation}
            found["aux"] = values.aux if FUN in names and aux is not None else None
            return {f: table for f, a in found.items() if (table := _as_table(a)) is not None}

        olds = {"fun": np.ravel(fun), "violation": np.ravel(violation)}
        if (table := _as_table(jax.tree.map(lambda leaf: leaf[None], aux))) is not None:
            olds["aux"] = table[0]
        variables = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])
        usual = {
            "fun": self.samples.get("fun", best.history.fun[:1]),
            "violation": self.samples.get("excess", variables),
            "aux": self.samples.get("aux", olds.get("aux", ())),
        }

        def differing(names: Collection[str]) -> dict[str, np.ndarray]:
            found = values_now(names).items()
            return {f: new for f, new in found if not agree(olds[f], new, self._dtype, usual[f])}

        news = differing(names)
        everything = request.functions.keys() - ({FUN} if request.setup.noise else set())
        if request.host and "violation" in news and not everything <= set(names):
            # A `Constrained` and the other functions may each give a part of it.
            news = differing(names := everything)
        for field, new in news.items():
            # A host function that does not even agree with itself shows nothing this way.
            again = values_now(names).get(field, ()) if request.host else new
            if np.array_equal(again, new, equal_nan=True):
                was, now = olds[field].squeeze(), new[0].squeeze()
                return f"{_another(field)}: a best point's {field} was {was!s} and is now {now!s}"
        return None
