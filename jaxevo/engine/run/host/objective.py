"""The functions of a search that Python evaluates."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from jaxevo.engine.run.host.form import Form
from jaxevo.engine.run.host.marks import Host, executor_of, is_called_plainly
from jaxevo.engine.run.intake import FUN, Ledger
from jaxevo.engine.storage.trees import rows_of
from jaxevo.types import Args, Objective, PyTree


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """The user's functions and data, exactly as they were given."""

    fun: Objective
    constraints: Objective | None
    equalities: Objective | None
    equality_tolerance: float
    args: Args
    run_args: Args = ()
    has_aux: bool = False

    @functools.cached_property
    def form(self) -> Form:
        return Form(self.has_aux)

    @functools.cached_property
    def functions(self) -> dict[str, Objective]:
        given = {"constraints": self.constraints, "equalities": self.equalities, FUN: self.fun}
        return {name: each for name, each in given.items() if each is not None}

    @functools.cached_property
    def batched(self) -> dict[str, Objective]:
        return {name: each for name, each in self.functions.items() if _is_batched(each)}

    @functools.cached_property
    def one_by_one(self) -> dict[str, Objective]:
        return {
            name: each.fun if isinstance(each, Host) else each
            for name, each in self.functions.items()
            if name not in self.batched
        }

    @functools.cached_property
    def executor(self) -> Executor | None:
        return executor_of(self.fun, *self.functions.values())

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether there is only an objective, which the calling thread calls point by point."""
        return len(self.functions) == 1 and not self.has_aux and is_called_plainly(self.fun)

    def ledger(self, points: PyTree, check: Callable[[np.ndarray], object]) -> Ledger:
        return Ledger(points, self.functions, check, form=self.form)

    def args_for(self, rows: int | np.ndarray) -> Args:
        return self.args + rows_of(self.run_args, rows) if self.run_args else self.args


def _is_batched(function: Objective) -> bool:
    return isinstance(function, Host) and function.batched
