"""Runs that are stepped from Python, for values that come from outside JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._xla import choose, kernel
from jaxevo.engine import run as life
from jaxevo.engine.host import HostProblem, refuse_gradients, spread_out
from jaxevo.engine.progress import Watcher
from jaxevo.engine.result import Result
from jaxevo.engine.task import Task
from jaxevo.engine.tiles import join
from jaxevo.engine.values import Answer, Values, check_shape

_TILE = 128  # runs whose points an executor gets together


class Waiting(NamedTuple):
    """A run that waits for the values of `genomes[mask]`."""

    record: Any  # None before the first population is told
    genomes: Array
    mask: Array
    points: Any


def _waiting(task: Task, record: Any, genomes: Array, mask: Array) -> Waiting:
    return Waiting(record, genomes, mask, jax.vmap(task.space.decode)(genomes))


@jax.jit
def _first(task: Task, numbers: Array) -> Waiting:
    def one(number: Array) -> Waiting:
        genomes = life.first_genomes(task, number)
        return _waiting(task, None, genomes, jnp.ones(len(genomes), bool))

    return kernel(lambda: lax.map(one, numbers))()


@jax.jit
def _next(task: Task, numbers: Array, waiting: Waiting, values: Values) -> Waiting:
    """Absorb the values and propose again, as the compiled loop does."""
    genes = task.space.genes

    def one(item: tuple[Array, Waiting, Values]) -> Waiting:
        number, (record, genomes, mask, _), values = item
        if record is None:
            record = life.begin(task, number, genomes, values)
        else:
            answer = genomes, mask, Answer(values, jnp.sum(mask, dtype=np.int32))
            absorb = lambda run: life.absorb(task, genes, run, *answer)  # noqa: E731
            run = lax.cond(life.is_running(task, record.run), absorb, lambda run: run, record.run)
            record = record._replace(run=run)
        record = life.write_history(task, record)
        running = life.is_running(task, record.run)
        genomes, mask, run = life.propose(task, genes, record.run)
        run = choose(running, run, record.run)
        return _waiting(task, record._replace(run=run), genomes, mask & running)

    return kernel(lambda: lax.map(one, (numbers, waiting, values)))()


@jax.jit
def _report(task: Task, records: life.Record) -> Result:
    return kernel(lambda: lax.map(lambda record: life.report(task, record), records))()


class Stepper:
    """Ask and tell over several runs at once."""

    def __init__(self, task: Task, runs: range) -> None:
        refuse_gradients(task.algorithm)
        self._task, self._numbers = jax.device_put((task, np.asarray(runs, np.int32)))
        self._waiting = _first(self._task, self._numbers)
        self.mask = np.asarray(self._waiting.mask)  # runs by slots; all off once all have ended
        self._form: Any = None

    @property
    def started(self) -> bool:
        return self._waiting.record is not None

    def ask(self) -> Any:
        """The points in `mask`, along a leading axis."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[self.mask], self._waiting.points)

    def tell(self, values: Values) -> None:
        """Take the values of `ask`'s points, and go on to the next step that wants any."""
        values = values._replace(fun=check_shape(self._task.algorithm, values.fun))
        form = jax.tree.map(lambda leaf: leaf.shape[1:], values)
        if self._form not in (None, form):
            raise ValueError("Give as many objectives as before, and constraints always or never.")
        waiting = _next(self._task, self._numbers, self._waiting, spread_out(values, self.mask))
        while not (mask := np.asarray(waiting.mask)).any() and self._any_running(waiting):
            nothing = spread_out(jax.tree.map(lambda leaf: leaf[:0], values), mask)
            waiting = _next(self._task, self._numbers, waiting, nothing)
        self._waiting, self.mask, self._form = waiting, mask, form

    def _any_running(self, waiting: Waiting) -> bool:
        return bool(np.any(jax.jit(life.is_running)(self._task, waiting.record.run)))

    def result(self) -> Result:
        return jax.device_get(_report(self._task, self._waiting.record))


def solve_on_host(
    task: Task, runs: range, problem: HostProblem, watch: Watcher | None, first: Values | None
) -> Result:
    """Every run's result. `first` holds the values of the very first point, if they are known."""
    parts = []
    for index, at in enumerate(range(0, len(runs), _TILE)):
        stepper = Stepper(task, runs[at : at + _TILE])
        while stepper.mask.any():
            known = int(first is not None)
            points = jax.tree.map(lambda leaf, known=known: leaf[known:], stepper.ask())
            rows = at + np.nonzero(stepper.mask)[0][known:]
            values = problem.values(points, rows.tolist(), task.space.dtype)
            stepper.tell(values if first is None else join([first, values]))
            first = None
            if watch is not None:
                watch(index, stepper.result())
        parts.append(stepper.result())
    return join(parts)
