"""A checked request, ready to be solved: one problem, some runs, and variants of an algorithm."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxevo._function import Function
from jaxevo.engine import memory, processes
from jaxevo.engine.checkpoint import first_difference
from jaxevo.engine.evaluate import count_objectives
from jaxevo.engine.fingerprint import fingerprint, sample_values
from jaxevo.engine.host import Host, HostProblem, refuse_gradients
from jaxevo.engine.job import Job
from jaxevo.engine.ledger import Ledger
from jaxevo.engine.result import Result
from jaxevo.engine.stepper import solve_on_host
from jaxevo.engine.task import Task, as_tuple, check_traceable, make_task, rows_for, run_numbers
from jaxevo.engine.tiles import solve_in_turn, workers
from jaxevo.engine.values import check_shape
from jaxevo.engine.wide_tiles import solve_side_by_side
from jaxevo.fast.layouts import IN_TURN, settled_as, settled_layout


@dataclasses.dataclass(frozen=True)
class Search:
    """Its rows are the `runs` of the first of `variants`, then those of the second, and so on."""

    task: Task
    variants: tuple[Any, ...]  # algorithms that differ only in traced numbers
    runs: range
    run_args: tuple[Any, ...]
    given: dict[str, Any]  # the arguments, as the user passed them
    host: HostProblem | None = None
    #: With a host objective and no algorithm: makes the task if it has several objectives.
    if_several: Callable[[], Task] | None = None

    @classmethod
    def of(cls, *, traced: bool = False, **given: Any) -> "Search":
        """The search for the arguments of `minimize`, and `maximize`, a flag."""
        shared = dict(given)
        fun, constraints, runs = shared.pop("fun"), shared.pop("constraints"), shared.pop("runs")
        if not callable(fun):
            raise TypeError(f"fun={fun!r} must be a function of one point.")
        if not (constraints is None or callable(constraints)):
            raise TypeError(
                f"constraints={constraints!r} must be one function that returns all their values."
            )
        runs = run_numbers(runs)
        args, run_args = (
            as_tuple("args", shared.pop("args")),
            rows_for(shared.pop("run_args"), runs),
        )
        task, several = make_task(**shared), None
        if shared["algorithm"] is None:
            several = functools.partial(make_task, **shared, several_objectives=True)
        if not traced and (isinstance(fun, Host) or isinstance(constraints, Host)):
            host = HostProblem(fun, constraints, args, jax.device_get(run_args))
            return cls(task, (task.algorithm,), runs, run_args, given, host, several)

        check_traceable("args", args)
        check_traceable("run_args", run_args)
        limits = None if constraints is None else Function.of(constraints)
        problem: Any = {"objective": Function.of(fun), "constraints": limits, "args": args}
        task = dataclasses.replace(task, **problem)
        if several is not None and count_objectives(task, run_args) > 1:
            task = dataclasses.replace(several(), **problem)
        return cls(task, (task.algorithm,), runs, run_args, given)

    def settled(self, several_objectives: bool) -> "Search":
        """The search with a host objective's default algorithm chosen now, not by its values."""
        task = self.if_several() if self.if_several and several_objectives else self.task
        return dataclasses.replace(self, task=task, variants=(task.algorithm,), if_several=None)

    @property
    def size(self) -> int:
        return len(self.variants) * len(self.runs)

    @property
    def objectives(self) -> int | None:
        """How many values the objective returns, if that can be known without calling it."""
        return None if self.host else count_objectives(self.task, self.run_args)

    def check_objectives(self) -> None:
        """Raise now what tracing the algorithm with the objective would raise later."""
        if self.host:
            refuse_gradients(self.task.algorithm)
        elif (count := self.objectives) is not None:
            check_shape(self.task.algorithm, np.empty((1, count)))

    @property
    def own_budget(self) -> int:
        """The evaluations that this process may spend."""
        index, count = processes.place()
        return len(range(index, self.size, count)) * int(self.task.max_evals)

    def footprint(self) -> tuple[int, int]:
        """The bytes for the work and for the results."""
        working, kept = memory.footprint(self.task)
        in_hand = min(self.size, workers()) if settled_layout() == IN_TURN else 1
        return working * in_hand, kept * self.size

    def ledger(self) -> Ledger:
        return Ledger(self.size, int(self.task.max_evals))

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must have been made with."""
        values = {} if self.host else sample_values(self.task, self.run_args)
        return fingerprint(self.given, self.task, self.run_args) | values

    def solve(self, ledger: Ledger) -> Result:
        """Finish what `ledger` holds, with any other processes. The result is on the host."""
        index, count = processes.place()
        if count == 1:
            self._solve_rows(ledger, np.arange(self.size))
            return ledger.result
        own = fingerprint(self.given, self.task, self.run_args)
        for sender, message in enumerate(processes.exchange({"settings": own})):
            if difference := first_difference(message["settings"], own):
                raise ValueError(
                    f"Process {sender} searches with {difference}. Make the same call in every "
                    "process, or search alone under jax.default_device(jax.local_devices()[0])."
                )
        try:
            self._solve_rows(ledger, np.arange(index, self.size, count))
        except BaseException as error:
            processes.publish({"failure": repr(error)})
            raise
        whole = self.ledger()
        for message in processes.exchange(ledger.dump()):
            whole.restore(message, self.task.point)
        return whole.result

    def _solve_rows(self, ledger: Ledger, rows: np.ndarray) -> None:
        if not ledger.unfinished(rows):
            return
        with settled_as(name := settled_layout()):
            if self.host is None:
                job = Job(self.task, self.variants, self.runs, self.run_args, ledger, rows)
                (solve_in_turn if name == IN_TURN else solve_side_by_side)(job)
            else:
                solve_on_host(self.task, self.if_several, self.runs, self.host, ledger, rows)


def merged(searches: Sequence[Search]) -> list[tuple[Search, list[int]]]:
    """Searches of one problem, joined where one program serves them; and whose rows each holds."""
    groups: dict[Any, list[int]] = {}
    for index, search in enumerate(searches):
        leaves, tree = jax.tree.flatten(search.task)
        form = index if search.host else (tree, tuple(np.shape(leaf) for leaf in leaves))
        groups.setdefault(form, []).append(index)

    def joined(group: list[Search]) -> Search:
        return dataclasses.replace(group[0], variants=tuple(s.task.algorithm for s in group))

    return [(joined([searches[i] for i in group]), group) for group in groups.values()]
