"""Runs that are stepped from Python, for values that come from outside JAX."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._xla import choose, kernel
from jaxevo.engine import memory
from jaxevo.engine import run as life
from jaxevo.engine.host import HostProblem, refuse_gradients, spread_out
from jaxevo.engine.ledger import Ledger
from jaxevo.engine.result import Result, rows_of
from jaxevo.engine.structure import from_paths
from jaxevo.engine.task import Task
from jaxevo.engine.values import Answer, Values, check_shape

_TILE = 128  # the most runs whose points an executor gets together
_NOTE_SECONDS = 0.1  # between reports to the ledger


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
    """Ask and tell over several runs at once, from their start or from a saved `state`."""

    def __init__(self, task: Task, runs: Sequence[int], state: Any = None) -> None:
        refuse_gradients(task.algorithm)
        self._task, self._numbers = jax.device_put((task, np.asarray(runs, np.int32)))
        self.waiting = _first(self._task, self._numbers)
        self._form: Any = None
        self.mask = np.asarray(self.waiting.mask)  # runs by slots; all off once all have ended
        if state is not None:
            self._resume(state)

    def _resume(self, state: dict[str, np.ndarray]) -> None:
        best = "record/run/best/values/"
        fun = np.zeros(
            self.waiting.mask.shape + state[best + "fun"].shape[1:], self._task.space.dtype
        )
        violation = np.zeros(fun.shape[:2], fun.dtype) if best + "violation" in state else None
        values = Values(fun, violation)
        like = jax.eval_shape(_next, self._task, self._numbers, self.waiting, values)
        self._wait_at(from_paths(state, like), jax.tree.map(lambda leaf: leaf.shape[2:], values))

    @property
    def started(self) -> bool:
        return self.waiting.record is not None

    def ask(self) -> Any:
        """The points in `mask`, along a leading axis."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[self.mask], self.waiting.points)

    def tell(self, values: Values) -> None:
        """Take the values of `ask`'s points, and go on to the next step that wants any."""
        values = values._replace(fun=check_shape(self._task.algorithm, values.fun))
        form = jax.tree.map(lambda leaf: leaf.shape[1:], values)
        if self._form not in (None, form):
            raise ValueError("Give as many objectives as before, and constraints always or never.")
        waiting = _next(self._task, self._numbers, self.waiting, spread_out(values, self.mask))
        self._wait_at(waiting, form)

    def _wait_at(self, waiting: Waiting, form: Any) -> None:
        """Pass the steps at which no run wants a value. `form` holds the shapes of one point's."""
        while not (mask := np.asarray(waiting.mask)).any() and self._any_running(waiting):
            dtype = self._task.space.dtype
            nothing = (
                None if shape is None else np.zeros(mask.shape + shape, dtype) for shape in form
            )
            waiting = _next(self._task, self._numbers, waiting, Values(*nothing))
        self.waiting, self.mask, self._form = waiting, mask, form

    def _any_running(self, waiting: Waiting) -> bool:
        return bool(np.any(jax.jit(life.is_running)(self._task, waiting.record.run)))

    def result(self) -> Result:
        return jax.device_get(_report(self._task, self.waiting.record))


def _settle_default(
    task: Task, if_several: Callable[[], Task], run: int, problem: HostProblem, row: int
) -> tuple[Task, Values]:
    """The default's task, which depends on the number of objectives; and the first point's values.

    That point is the same for every default, so no evaluation is lost.
    """
    point = rows_of(Stepper(task, [run]).ask(), slice(1))
    first = problem.values(point, [row], task.space.dtype)
    return if_several() if first.fun.size > 1 else task, first


def solve_on_host(
    task: Task,
    if_several: Callable[[], Task] | None,
    runs: range,
    problem: HostProblem,
    ledger: Ledger,
    rows: np.ndarray,
) -> None:
    """Finish `rows` of `ledger`."""
    first = None
    if if_several is not None and ledger.result is None:
        task, first = _settle_default(task, if_several, runs[rows[0]], problem, int(rows[0]))
    elif if_several is not None and ledger.result.objectives > 1:
        task = if_several()
    size = max(1, min(_TILE, 2**30 // memory.footprint(task)[0]))
    for tile in list(ledger.tiles(rows, size)):
        stepper, noted = Stepper(task, [runs[row] for row in tile.rows], tile.state), 0.0
        try:
            while stepper.mask.any():
                known = int(first is not None)
                points = rows_of(stepper.ask(), slice(known, None))
                owners = tile.rows[np.nonzero(stepper.mask)[0][known:]]
                values = problem.values(points, owners.tolist(), task.space.dtype)
                if first is not None:
                    values, first = jax.tree.map(lambda *a: np.concatenate(a), first, values), None
                stepper.tell(values)
                if time.perf_counter() > noted + _NOTE_SECONDS:
                    ledger.note(tile.rows, stepper.result(), stepper.waiting)
                    noted = time.perf_counter()
        finally:
            if stepper.started:
                ledger.note(tile.rows, stepper.result(), stepper.waiting)
