"""What a search returns."""

import dataclasses
import enum
import json
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxevo._core import checks
from jaxevo._core.context import own_settings
from jaxevo._core.html import html_table
from jaxevo.engine.storage import archive, indicators, trees
from jaxevo.engine.storage.points import Points
from jaxevo.engine.storage.trees import rows_of
from jaxevo.spaces.options import opened
from jaxevo.types import Args, Json, PyTree


class Status(enum.IntEnum):
    """How a run ended. `Result.status` holds these as integers.

    >>> Status(1).name
    'TARGET_REACHED'
    """

    RUNNING = 0  # as a callback, an `Optimizer` or a checkpoint shows a run that can go on
    TARGET_REACHED = 1
    BUDGET_SPENT = 2
    NO_FINITE_VALUE = 3  # every value was NaN or the worst infinity
    INFEASIBLE = 4  # no point met the constraints; `x` violates them least
    STALLED = 5  # the algorithm proposed nothing new for a long time
    NOT_STATIONARY = 6  # `argmin` found no smooth minimum there, so `x` has no derivative
    CONVERGED = 7  # the stall rule of `Stop` ended it
    STOPPED = 8  # by `seconds` or a callback; if `evals` is 0, before it began


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Snapshots at evenly spaced shares of the budget, along the last axis after the runs.

    The first is taken after the first population. A run that stops early repeats its last.

    >>> import jaxevo as je
    >>> result = je.minimize(abs, je.Box(-1, 1), key=0, max_evals=900, algorithm=je.GA(), history=4)
    >>> result.history.evals.tolist()
    [100, 300, 600, 900]
    """

    evals: Array
    fun: Array  # the best so far; with several objectives, the best in each
    diagnostics: dict[str, Array]  # the algorithm's own quantities


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of each run. Every array has a leading run axis unless `runs` was None.

    With several objectives, `x`, `fun`, `violation` and `aux` hold each run's final population.

    >>> import jaxevo as je
    >>> result = je.minimize(abs, je.Box(-1, 1), key=0, max_evals=900, algorithm=je.GA(), runs=3)
    >>> result.fun.shape, result.evals.tolist()
    ((3,), [900, 900, 900])
    """

    x: PyTree  # the best point, with the structure of the space
    fun: Array  # the objective's own value there
    violation: Array  # the sum of the constraints' positive parts there
    evals: Array  # evaluations that the search used
    padding: Array  # further ones, computed only to keep shapes fixed and then ignored
    status: Array  # see `Status`
    run: Array  # the run's number, which replays it together with the key
    history: History
    algorithm: str
    maximized: bool
    objectives: int
    standard_error: Array | None = None  # of `fun`, if the objective is `noisy`
    aux: PyTree = None  # with `has_aux`, what else the objective returned at `x`
    points: Points | None = None  # with `keep_points`, the `x`, `fun` and `violation` of them all
    x_error: PyTree = None  # from `least_squares`, the standard errors of `x`, shaped like it
    covariance: Array | None = None  # likewise, over the flat real variables

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> PyTree:
            """`x` is kept as arrays, and gives a choice's Python options only when it is read."""
            value = object.__getattribute__(self, name)
            return opened(value) if name == "x" else value

    def _with(self, **changes: PyTree) -> "Result":
        return Result(**vars(self) | changes)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, PyTree]], Args]:
        fields = vars(self)
        arrays = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in _ARRAYS]
        return arrays, tuple(fields[name] for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: Args, arrays: Args) -> "Result":
        return cls(**dict(zip((*_STATIC, *_ARRAYS), (*static, *arrays), strict=True)))

    def _fronts(self, caller: str) -> list[tuple[PyTree, np.ndarray]]:
        if self.objectives == 1:
            raise ValueError(f"{caller} needs several objectives; with one, read x and fun.")
        x, fun, violation = jax.device_get((vars(self)["x"], self.fun, self.violation))
        runs = np.ndindex(self.status.shape)
        return [
            _front(jax.tree.map(lambda a, at=at: a[at], x), fun[at], violation[at], self.maximized)
            for at in runs
        ]

    def front(self, i: int | None = None) -> tuple[PyTree, np.ndarray]:
        """The distinct, feasible, non-dominated `(x, fun)` of row `i`, by the first objective.

        Leave `i` out if there is only one run.
        """
        rows = self.status.size
        if i is None and rows > 1:
            raise ValueError(f"The result holds {rows} runs; say which, as in front(0).")
        i = checks.whole("i", i or 0, -rows, rows - 1)
        one = jax.tree.map(lambda leaf: np.asarray(leaf)[i], self) if self.status.ndim else self
        return one._fronts("front")[0]

    def _score(self, name: str, reference: ArrayLike, rank: int) -> np.ndarray:
        fronts, reference = self._fronts(name), np.asarray(reference, float)
        measure = getattr(indicators, name)
        shaped = reference.ndim == rank and reference.shape[-1] == self.objectives
        if not (shaped and reference.size and np.isfinite(reference).all()):
            what = "one point" if rank == 1 else "rows"
            raise ValueError(
                f"{name} got a reference of shape {reference.shape}; "
                f"give {what} of {self.objectives} finite numbers."
            )
        sign = -1.0 if self.maximized else 1.0
        scores = [measure(sign * fun.astype(float), sign * reference) for _, fun in fronts]
        return np.reshape(scores, self.status.shape)

    def hypervolume(self, reference: ArrayLike) -> np.ndarray:
        """For each run, the volume between its front and the `reference` point."""
        return self._score("hypervolume", reference, 1)

    def igd_plus(self, reference: ArrayLike) -> np.ndarray:
        """For each run, the IGD+ distance of its front from the `reference` front."""
        return self._score("igd_plus", reference, 2)

    @own_settings()
    def best(self) -> "Result":
        """The best run alone, without a run axis. Of noisy runs, its `fun` is too good."""
        if self.objectives > 1:
            raise ValueError("No run is best in several objectives; use front or hypervolume.")
        if self.status.ndim == 0:
            return self
        if self.standard_error is not None and self.status.size > 1:
            checks.warn(
                f"Of {self.status.size:,} noisy runs, the best is partly the luckiest, so its fun "
                "is too good, by up to a few standard errors; evaluate its x afresh."
            )
        return self._best()

    def _best(self) -> "Result":
        cost = -self.fun if self.maximized else self.fun
        xp = jnp if isinstance(cost, Array) else np  # a loaded float64 needs no 64-bit mode
        row = xp.lexsort((cost, self.violation, ~(cost < np.inf)))[0]
        return rows_of(self, row)

    def save(self, path: archive.PathLike) -> None:
        """Write the result for `jaxevo.load`. A file that is there is replaced in one step."""
        if checks.is_traced(self):
            raise TypeError("A result cannot be saved under jit or vmap; return it first.")
        content = {"searches": [{"result": stored(self)}]}
        archive.write(archive.as_path("path", path), "result", content)

    @property
    def _is_concrete(self) -> bool:
        return not checks.is_traced(self) and hasattr(self.status, "shape")

    def _summary(self) -> tuple[str, dict[str, str]]:
        """A title, and a line for each topic."""
        status, evals, found = np.ravel(self.status), np.ravel(self.evals), np.ravel(usable(self))
        runs, lines = f"{status.size:,} run{'s' * (status.size != 1)}", {}
        if self.objectives > 1:
            sizes = np.sort([len(fun) for _, fun in self._fronts("print")])
            lines["front"] = _spread(sizes, "{:,.0f} points", "least", "most")
        elif found.any():
            values = np.sort(np.ravel(self.fun)[found])[:: -1 if self.maximized else 1]
            lines["fun"] = _spread(values, "{:.6g}", "best", "worst")
        if self.standard_error is not None and found.any():
            errors = np.sort(np.ravel(self.standard_error)[found])
            lines["error"] = _spread(errors, "{:.3g}", "least", "most")
            lines["fun"] += "   (the best is partly luck)" * (len(errors) > 1)
        if (is_infeasible := status == Status.INFEASIBLE).any():
            least = np.reshape(self.violation, (status.size, -1)).min(axis=1)[is_infeasible]
            lines["violation"] = _spread(np.sort(least), "{:.3g}", "least", "most")
        lines["evals"] = _spread(np.sort(evals), "{:,.0f}", "least", "most")
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        shares = (f"{Status(code).name} {n:,} ({n / status.size:.1%})" for code, n in counts)
        lines["status"] = ", ".join(shares)
        if unbegun := np.count_nonzero((evals == 0) & ~found):
            lines["status"] += f"; {unbegun:,} never began"
        if reached := np.count_nonzero(status == Status.TARGET_REACHED):
            lines["success rate"] = f"{reached / status.size:.1%}"
        return f"{self.algorithm}, {runs}, {'maximised' if self.maximized else 'minimised'}", lines

    def __repr__(self) -> str:
        if not self._is_concrete:
            return f"Result({self.algorithm}, fun={self.fun}, status={self.status})"
        title, lines = self._summary()
        return "\n".join([title, *(f"  {topic:7} {line}" for topic, line in lines.items())])

    def _repr_html_(self) -> str | None:
        if not self._is_concrete:
            return None
        title, lines = self._summary()
        rows = [[topic, line.replace("   ", ", ")] for topic, line in lines.items()]
        return html_table(["", title], rows)


_STATIC = "algorithm", "maximized", "objectives"
_ARRAYS = tuple(field.name for field in dataclasses.fields(Result) if field.name not in _STATIC)


def usable(result: Result) -> np.ndarray:
    """Which runs found a finite, feasible point."""
    shape, fun = (*np.shape(result.status), -1), np.asarray(result.fun)
    is_finite = (-fun if result.maximized else fun) < np.inf
    is_finite = np.asarray(is_finite.all(axis=-1) if result.objectives > 1 else is_finite)
    found = (is_finite & (np.asarray(result.violation) == 0)).reshape(shape).any(axis=-1)
    return found & ~np.isin(result.status, (Status.NO_FINITE_VALUE, Status.INFEASIBLE))


def stored(result: Result) -> dict[str, Json]:
    """`result` as a file holds it."""
    fields = vars(result) | {"x": _taken_apart(vars(result)["x"]), "history": vars(result.history)}
    for name in ("aux", "x_error"):
        if (tree := fields.pop(name)) is not None:
            fields[name] = _taken_apart(tree)
    if fields["covariance"] is None:
        del fields["covariance"]
    if (points := fields.pop("points")) is not None:
        fields["points"] = vars(points) | {"x": _taken_apart(vars(points)["x"])}
    return fields


def _taken_apart(tree: PyTree) -> dict[str, Json]:
    return {"outline": trees.outline(tree), "leaves": jax.tree.leaves(tree)}


def _put_together(parts: dict[str, Json], like: PyTree = None) -> PyTree:
    outline, leaves = parts["outline"], parts["leaves"]
    if like is None:
        return trees.filled(outline, leaves)
    if json.dumps(trees.outline(like)) != json.dumps(outline):
        raise ValueError(f"like={like!r} must have the structure of the points that were saved.")
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def restored(fields: dict[str, Json], like: PyTree = None) -> Result:
    """The inverse of `stored`. `x` takes the structure of `like` if that is given."""
    parts = {"x": _put_together(fields["x"], like), "history": History(**fields["history"])}
    if "aux" in fields:
        parts["aux"] = _put_together(fields["aux"])
    if (errors := fields.get("x_error")) is not None:
        is_like_x = errors["outline"] == fields["x"]["outline"]
        parts["x_error"] = _put_together(errors, like if is_like_x else None)
    if (points := fields.get("points")) is not None:
        parts["points"] = Points(**points | {"x": _put_together(points["x"], like)})
    return Result(**fields | parts)


def _front(
    x: PyTree, fun: np.ndarray, violation: np.ndarray, maximized: bool
) -> tuple[PyTree, np.ndarray]:
    cost = np.asarray(-fun if maximized else fun, float)
    rows = np.flatnonzero((violation == 0) & np.all(cost < np.inf, axis=1))
    if len(rows):
        rows = rows[indicators.is_nondominated(cost[rows])]
        points = [leaf[rows].reshape(len(rows), -1) for leaf in jax.tree.leaves(x)]
        rows = rows[np.unique(np.hstack([fun[rows], *points]), axis=0, return_index=True)[1]]
    return opened(rows_of(x, rows)), fun[rows]


def _spread(ordered: np.ndarray, form: str, first: str, last: str) -> str:
    if len(ordered) == 1:
        return form.format(ordered[0])
    shown = {first: ordered[0], "median": np.median(ordered), last: ordered[-1]}
    return "   ".join(f"{name} {form.format(value)}" for name, value in shown.items())
