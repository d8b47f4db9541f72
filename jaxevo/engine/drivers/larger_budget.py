"""Taking up the runs of a checkpoint that was made with a smaller `max_evals`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxevo.engine.run import history, steps
from jaxevo.engine.run.compiling import interruptible_jit
from jaxevo.engine.run.state import Record
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.result import History
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.engine.storage.trees import ByPath


@interruptible_jit
def extended(task: Task, records: Record, more: ArrayLike) -> Record:
    return jax.vmap(steps.extend, (None, 0, None))(task, records, jnp.asarray(more))


@interruptible_jit
def _respaced(marks: Array, histories: History, reached: Array) -> History:
    return jax.vmap(history.respaced, (None, 0, 0))(marks, histories, reached)


def grant(table: RunTable, task: Task, revise: Callable[[ByPath, np.int32], ByPath]) -> None:
    """Give `table` the budget of `task`. `revise` gets states, and what the budget grows by."""
    if more := int(task.max_evals) - table.budget:
        table.extend(
            int(task.max_evals),
            lambda states: revise(states, np.int32(more)),
            lambda *old: jax.device_get(_respaced(task.marks, *old)),
        )
