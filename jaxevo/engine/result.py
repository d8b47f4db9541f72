"""What a search returns."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import _checks


class Status(enum.IntEnum):
    """How a run ended. `Result.status` holds these as integers.

    >>> Status(1).name
    'TARGET_REACHED'
    """

    RUNNING = 0  # an `Optimizer` that can go on
    TARGET_REACHED = 1
    BUDGET_SPENT = 2
    NO_FINITE_VALUE = 3  # every value was NaN or the worst infinity
    INFEASIBLE = 4  # no point met the constraints; `x` violates them least
    STALLED = 5  # the algorithm proposed nothing new for a long time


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
    fun: Array  # the best so far
    diagnostics: dict[str, Array]  # the algorithm's own quantities


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of each run. Every array has a leading run axis unless `runs` was None.

    >>> import jaxevo as je
    >>> result = je.minimize(abs, je.Box(-1, 1), key=0, max_evals=900, algorithm=je.GA(), runs=3)
    >>> result.fun.shape, result.evals.tolist()
    ((3,), [900, 900, 900])
    """

    x: Any  # the best point, with the structure of the space
    fun: Array  # the objective's own value there
    violation: Array  # the sum of the constraints' positive parts there
    evals: Array  # evaluations that the search used
    padding: Array  # further ones, computed only to keep shapes fixed and then ignored
    status: Array  # see `Status`
    run: Array  # the run's number, which replays it together with the key
    history: History
    algorithm: str = dataclasses.field(metadata={"static": True})
    maximized: bool = dataclasses.field(metadata={"static": True})

    def best(self) -> "Result":
        """The best run alone, without a run axis."""
        if self.status.ndim == 0:
            return self
        cost = -self.fun if self.maximized else self.fun
        row = jnp.lexsort((cost, self.violation, self.status == Status.NO_FINITE_VALUE))[0]
        return jax.tree.map(lambda leaf: leaf[row], self)

    def __repr__(self) -> str:
        if _checks.is_traced(self) or not hasattr(self.status, "shape"):
            return f"Result({self.algorithm}, fun={self.fun}, status={self.status})"
        status, evals = np.ravel(self.status), np.ravel(self.evals)
        runs = f"{status.size:,} run{'s' * (status.size != 1)}"
        lines = [f"{self.algorithm}, {runs}, {'maximised' if self.maximized else 'minimised'}"]
        usable = ~np.isin(status, [Status.NO_FINITE_VALUE, Status.INFEASIBLE])
        if usable.any():
            values = np.sort(np.ravel(self.fun)[usable])[:: -1 if self.maximized else 1]
            lines.append("  fun     " + _spread(values, "{:.6g}", "best", "worst"))
        lines.append("  evals   " + _spread(np.sort(evals), "{:,.0f}", "least", "most"))
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        shares = (f"{Status(code).name} {n:,} ({n / status.size:.1%})" for code, n in counts)
        lines.append("  status  " + ", ".join(shares))
        if reached := np.count_nonzero(status == Status.TARGET_REACHED):
            lines.append(f"  success rate {reached / status.size:.1%}")
        return "\n".join(lines)


def _spread(ordered: np.ndarray, form: str, first: str, last: str) -> str:
    if len(ordered) == 1:
        return form.format(ordered[0])
    shown = {first: ordered[0], "median": np.median(ordered), last: ordered[-1]}
    return "   ".join(f"{name} {form.format(value)}" for name, value in shown.items())
