"""Runs that are stepped from Python, for values that come from outside JAX."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.engine import memory
from jaxevo.engine import run as life
from jaxevo.engine.host import HostProblem, refuse_gradients, spread_out
from jaxevo.engine.job import stacked_shapes
from jaxevo.engine.ledger import Ledger
from jaxevo.engine.result import Result, rows_of
from jaxevo.engine.structure import by_path, fitted, from_paths
from jaxevo.engine.task import Task
from jaxevo.engine.values import Answer, Values, check_shape
from jaxevo.fast.control import branch, choose
from jaxevo.fast.kernel import kernel
from jaxevo.fast.layouts import by_layout, settled_as, settled_layout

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


def _for_each_run(function: Callable[[Any], Any], runs: Any) -> Any:
    return by_layout(
        in_turn=kernel(lambda: lax.map(function, runs)),
        side_by_side=lambda: jax.vmap(function)(runs),
    )


def _proposal(task: Task, record: life.Record) -> Waiting:
    running = life.is_running(task, record.run)
    (genomes, mask, _), run = life.propose(task, task.space.genes, record.run)
    run = choose(running, run, record.run)
    return _waiting(task, record._replace(run=run), genomes, mask)


@jax.jit
def _propose_again(task: Task, records: life.Record) -> Waiting:
    return _for_each_run(functools.partial(_proposal, task), records)


@jax.jit
def _first(task: Task, numbers: Array) -> Waiting:
    def one(number: Array) -> Waiting:
        genomes = life.first_genomes(task, number)
        return _waiting(task, None, genomes, jnp.ones(len(genomes), bool))

    return _for_each_run(one, numbers)


@jax.jit
def _next(task: Task, numbers: Array, waiting: Waiting, values: Values) -> Waiting:
    """Absorb the values and propose again, as the compiled loop does."""
    genes = task.space.genes

    def one(item: tuple[Array, Waiting, Values]) -> Waiting:
        number, (record, genomes, mask, _), values = item
        if record is None:
            record = life.begin(task, number, genomes, values)
        else:
            wanted = jnp.sum(mask, dtype=np.int32)
            answer = life.Proposal(genomes, mask, wanted), Answer(values, wanted)
            last = record.run
            told = lambda: life.absorb(task, genes, last, *answer)  # noqa: E731
            record = record._replace(run=branch(life.is_running(task, last), told, lambda: last))
        return _proposal(task, life.write_history(task, record))

    return _for_each_run(one, (numbers, waiting, values))


@jax.jit
def _report(task: Task, records: life.Record) -> Result:
    return _for_each_run(functools.partial(life.report, task), records)


def _best_values(state: dict[str, np.ndarray]) -> Values:
    """Values with the shapes of one point's, for each of the runs in a saved `state`."""
    best = "record/run/best/values/"
    fun, violation = state[best + "fun"], state.get(best + "violation")
    # With several objectives there is a best point in each, and `fun` holds just that value.
    return Values(fun, violation if violation is None or fun.ndim == 1 else violation[:, 0])


def _waiting_shapes(task: Task, state: dict[str, np.ndarray]) -> Waiting:
    """The shapes of one run that waits, whose values are like those in a saved `state`."""

    def after_first_population(task: Task, point: Values) -> Waiting:
        genomes = life.first_genomes(task, np.int32(0))
        values = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(genomes), *leaf.shape)), point
        )
        return _proposal(task, life.begin(task, np.int32(0), genomes, values))

    return jax.eval_shape(after_first_population, task, rows_of(_best_values(state), 0))


def _in_this_layout(task: Task, state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A saved `state`. If its working memory was the other layout's, the runs propose again."""
    here = fitted(state, _waiting_shapes, task, state)
    if here is state:
        return state
    waiting = from_paths(here, stacked_shapes(_waiting_shapes(task, state), 1))
    return by_path(_propose_again(task, waiting.record))


class Stepper:
    """Ask and tell over several runs at once, from their start or from a saved `state`."""

    def __init__(self, task: Task, runs: Sequence[int], state: Any = None) -> None:
        refuse_gradients(task.algorithm)
        self._layout = settled_layout()  # for good: a state has the form of one layout
        self._task, self._numbers = jax.device_put((task, np.asarray(runs, np.int32)))
        self._form: Any = None
        if state is None:
            self.waiting = self._call(_first, self._numbers)
            self.mask = np.asarray(self.waiting.mask)  # runs by slots; all off once all have ended
        else:
            self._resume(state)

    def _call(self, program: Callable[..., Any], *args: Any) -> Any:
        with settled_as(self._layout):
            return program(self._task, *args)

    def _resume(self, state: dict[str, np.ndarray]) -> None:
        with settled_as(self._layout):
            like = stacked_shapes(_waiting_shapes(self._task, state), 1)
            waiting = from_paths(_in_this_layout(self._task, state), like)
        self._wait_at(waiting, jax.tree.map(lambda leaf: leaf.shape[1:], _best_values(state)))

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
        waiting = self._call(_next, self._numbers, self.waiting, spread_out(values, self.mask))
        self._wait_at(waiting, form)

    def _wait_at(self, waiting: Waiting, form: Any) -> None:
        """Pass the steps at which no run wants a value. `form` holds the shapes of one point's."""
        while not (mask := np.asarray(waiting.mask)).any() and self._any_running(waiting):
            dtype = self._task.space.dtype
            nothing = (
                None if shape is None else np.zeros(mask.shape + shape, dtype) for shape in form
            )
            waiting = self._call(_next, self._numbers, waiting, Values(*nothing))
        self.waiting, self.mask, self._form = waiting, mask, form

    def _any_running(self, waiting: Waiting) -> bool:
        return bool(np.any(jax.jit(life.is_running)(self._task, waiting.record.run)))

    def result(self) -> Result:
        return jax.device_get(self._call(_report, self.waiting.record))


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
    # A ledger holds states of one layout, so all paused runs move to this one before any work.
    ledger.revise_states(functools.partial(_in_this_layout, task))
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
