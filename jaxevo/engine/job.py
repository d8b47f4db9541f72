"""What the drivers of a JAX objective share: a call's rows, and each one's own inputs."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxevo.algorithms import Algorithm
from jaxevo.engine import loop
from jaxevo.engine.ledger import Ledger
from jaxevo.engine.result import rows_of
from jaxevo.engine.run import Record
from jaxevo.engine.structure import fitted, is_key
from jaxevo.engine.task import Task

SLICE_SECONDS = 0.2  # how long a tile runs unwatched; Ctrl-C waits about this long


class PerRun(NamedTuple):
    """What each run has of its own. The algorithm is here so that one program serves a sweep."""

    algorithm: Algorithm
    number: Any
    run_args: loop.RunArgs

    def task(self, shared: Task) -> Task:
        return dataclasses.replace(shared, algorithm=self.algorithm)


def record_shapes(shared: Task, one: PerRun) -> Record:
    """The shapes of one run's record, in the current layout."""

    def start(shared: Task, one: PerRun) -> Record:
        return loop.start(loop.as_is, one.task(shared), one.number, one.run_args)

    return jax.eval_shape(start, shared, one)


def stacked_shapes(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), tree)


def compiled(*programs: jax.stages.Traced) -> list[jax.stages.Compiled]:
    """All at the same time."""
    lowered = [program.lower() for program in programs]
    with ThreadPoolExecutor(len(lowered)) as pool:
        return list(pool.map(lambda program: program.compile(), lowered))


def _to_host(leaf: Any) -> Any:
    """A NumPy array, which slices without compiling. Typed keys have no such form."""
    return leaf if is_key(leaf) else np.asarray(leaf)


class Job:
    """Finishing `rows` of `ledger`: the `runs` of the first of `variants`, then the next's."""

    def __init__(
        self,
        task: Task,
        variants: Sequence[Algorithm],
        runs: range,
        run_args: loop.RunArgs,
        ledger: Ledger,
        rows: np.ndarray,
    ) -> None:
        self.shared = dataclasses.replace(task, algorithm=None)  # type: ignore[arg-type]
        self.max_evals, self.ledger, self.rows = int(task.max_evals), ledger, rows
        self._variants = jax.tree.map(lambda *leaves: np.stack(leaves), *variants)
        self._runs, self._run_args = runs, jax.tree.map(_to_host, run_args)
        self.first = self.per_run(np.int64(0))
        ledger.revise_states(lambda state: fitted(state, record_shapes, self.shared, self.first))

    def per_run(self, rows: Any) -> PerRun:
        variant, run = np.divmod(rows, len(self._runs))
        number = (self._runs.start + self._runs.step * run).astype(np.int32)
        return PerRun(rows_of(self._variants, variant), number, rows_of(self._run_args, run))
