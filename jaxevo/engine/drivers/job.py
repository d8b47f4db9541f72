"""What the drivers of a JAX objective share: a call's rows, and each one's own inputs."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxevo._core.arrays import is_key
from jaxevo.algorithms import Algorithm
from jaxevo.engine.drivers import larger_budget
from jaxevo.engine.plan.request import Request
from jaxevo.engine.run import evaluation, log
from jaxevo.engine.run.shapes import shapes_of, stacked_shapes
from jaxevo.engine.run.state import Record, Start
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.engine.storage.trees import ByPath, by_path, fitted, from_paths, rows_of
from jaxevo.fast.layouts import SIDE_BY_SIDE, settled_layout
from jaxevo.types import AnyArray, Args

SLICE_SECONDS = 0.2  # how long a tile runs unwatched


class PerRun(NamedTuple):
    """What each run has of its own. The algorithm is here so that one program serves a sweep."""

    algorithm: Algorithm
    start: Start
    run_args: Args

    def task(self, shared: Task) -> Task:
        return dataclasses.replace(shared, algorithm=self.algorithm)


def _started(shared: Task, one: PerRun) -> Record:
    return evaluation.start(one.task(shared), one.start, one.run_args)


def record_shapes(shared: Task, one: PerRun) -> Record:
    """The shapes of one run's record, in the current layout."""
    return shapes_of(_started, shared, one)


def to_host(leaf: AnyArray) -> AnyArray:
    """A NumPy array, which slices without compiling. Typed keys have no such form."""
    return leaf if is_key(leaf) else np.asarray(leaf)


class Job:
    """Finishing some `rows` of a request's `table`."""

    def __init__(self, request: Request, table: RunTable, rows: np.ndarray) -> None:
        # In turn, a run takes no step after its end, so one program serves either way.
        keeps_ends = table.keeps_ends and settled_layout() == SIDE_BY_SIDE
        self.shared = dataclasses.replace(request.task.without_algorithm(), keeps_ends=keeps_ends)
        self.max_evals, self.table, self.rows = request.setup.max_evals, table, rows
        self._variants = jax.tree.map(lambda *leaves: np.stack(leaves), *request.variants)
        self._request, self._run_args = request, jax.tree.map(to_host, request.run_args)
        self.first = self.per_run(np.int64(0))
        #: Whether the pace of one tile says little of the next one's, or of a later call's.
        self.cost_varies = any(each.code.cost_varies for each in request.task.functions.values())
        table.revise_states(self._fitted)
        larger_budget.grant(table, request.task, self._extended)

    def _fitted(self, states: ByPath) -> ByPath:
        states = log.with_room(self.shared, states)
        return fitted(states, lambda: record_shapes(self.shared, self.first))

    def _extended(self, states: ByPath, more: np.int32) -> ByPath:
        records = from_paths(states, stacked_shapes(record_shapes(self.shared, self.first), 1))
        return by_path(
            larger_budget.extended(self._request.task.without_objective(), records, more)
        )

    def per_run(self, rows: np.ndarray | np.int64) -> PerRun:
        variant, run = np.divmod(rows, len(self._request.runs))
        start = self._request.starts(run)
        return PerRun(rows_of(self._variants, variant), start, rows_of(self._run_args, run))
