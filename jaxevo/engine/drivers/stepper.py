"""Ask and tell from Python, over several runs at once."""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core import precision
from jaxevo.engine.drivers import larger_budget
from jaxevo.engine.drivers.answers import ADDED, Answers, are_alike, kept_for, shaped_like, together
from jaxevo.engine.drivers.watch import Watch
from jaxevo.engine.run import log, steps, waiting
from jaxevo.engine.run.compiling import interruptible_jit, program_for
from jaxevo.engine.run.host import refuse_gradients
from jaxevo.engine.run.intake import has_failed
from jaxevo.engine.run.shapes import shapes_of, stacked_shapes
from jaxevo.engine.run.state import Record, Start, is_running
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import (
    Values,
    check_shape,
    narrowed,
    values_in,
    with_aux,
    with_excess_for,
    with_excess_like,
)
from jaxevo.engine.run.waiting import Added, Waiting
from jaxevo.engine.storage.points import without
from jaxevo.engine.storage.result import Result, Status, placed, rows_of
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.engine.storage.trees import ByPath, by_path, fitted, from_paths
from jaxevo.fast import choose
from jaxevo.fast.control import map_rows
from jaxevo.fast.kernel import kernel
from jaxevo.fast.layouts import by_layout, settled_as, settled_layout
from jaxevo.fast.packing import Packed
from jaxevo.types import PyTree

T = TypeVar("T")
Places = tuple[np.ndarray, ...]

_SMALL = 2**12  # elements, up to which a copy at each step costs less than another argument


def _for_each_run(function: Callable[..., T], *per_run: PyTree) -> T:
    return map_rows(lambda one: function(*one), per_run)


def _in_one_piece(function: Callable[..., T]) -> Callable[..., T]:
    """In turn, XLA's runtime would take longer over a step's many small parts than they do."""

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        return by_layout(
            in_turn=lambda: kernel(function)(*args), side_by_side=lambda: function(*args)
        )

    return call


class _Runs(NamedTuple):
    """Runs that wait. Python reads the last four at every step, and the rest seldom."""

    waiting: Packed[Waiting]
    genomes: Array
    mask: Array
    points: PyTree
    keys: Array | None

    @classmethod
    def of(cls, runs: Waiting, xp: ModuleType = jnp) -> "_Runs":
        return cls(Packed.of(runs, _SMALL, xp), runs.genomes, runs.mask, runs.points, runs.keys)


@_in_one_piece
def _first(task: Task, starts: Start) -> Waiting:
    def one(start: Start) -> Waiting:
        return waiting.for_first(task, start.number, steps.first(task, start))

    return _for_each_run(one, starts)


@_in_one_piece
def _next(
    call: Packed[tuple[Task, Array]], runs: Packed[Waiting], values: Values, added: Added | None
) -> _Runs:
    task, numbers = call.opened()

    def told(*own: PyTree) -> Waiting:
        return waiting.for_next(task, waiting.answered(task, *own, masked_too=False))

    return _Runs.of(_for_each_run(told, numbers, runs.opened(), values, added))


@interruptible_jit
@_in_one_piece
def _ask_again(task: Task, runs: Waiting) -> Waiting:
    return _for_each_run(functools.partial(waiting.for_next, task), runs.record)


@_in_one_piece
def _results(task: Task, records: Record) -> Result:
    return _for_each_run(functools.partial(steps.result, task), records)


def _any_running(task: Task, records: Record) -> Array:
    return jnp.any(is_running(task, records.run))


def _twice(fun: Array) -> PyTree:
    return np.stack([fun, fun], axis=1)


def _best_values(state: ByPath) -> Values:
    """Values with the shapes of one point's, for each of the runs in a saved `state`."""
    best = values_in(state, "record/run/best/values/")
    if best.fun.ndim == 1:
        return best
    # With several objectives there is a best point in each, and `fun` holds just that value.
    violation, aux = jax.tree.map(lambda leaf: leaf[:, 0], (best.violation, best.aux))
    return with_aux(best._replace(violation=violation), aux)


def _after_first_population(task: Task, point: Values) -> Waiting:
    genomes = steps.first(task, Start(np.int32(0)))
    values = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(genomes), *a.shape)), point)
    return waiting.for_next(task, steps.init(task, np.int32(0), genomes, values))


def _waiting_shapes(task: Task, state: ByPath) -> Waiting:
    """The shapes of one run that waits, whose values are like those in a saved `state`."""
    return shapes_of(_after_first_population, task, rows_of(_best_values(state), 0))


def _restored(task: Task, state: ByPath) -> Waiting:
    return from_paths(state, stacked_shapes(_waiting_shapes(task, state), 1))


def in_this_layout(task: Task, state: ByPath) -> ByPath:
    """A saved `state`. If its working memory was the other layout's, the runs ask again."""
    here = fitted(state, lambda: _waiting_shapes(task, state))
    return state if here is state else by_path(_ask_again(task, _restored(task, here)))


def _extended(task: Task, state: ByPath, more: np.int32) -> ByPath:
    """A saved `state` with a larger budget. The runs that had ended ask again."""
    runs = _restored(task, state)
    assert runs.record is not None
    runs = runs._replace(record=larger_budget.extended(task, runs.record, more))
    return by_path(choose(runs.mask.any(axis=1), runs, _ask_again(task, runs)))


def take_up(task: Task, table: RunTable) -> None:
    """Bring the paused runs of `table` to this layout, and to the budget of `task`."""
    table.revise_states(lambda state: in_this_layout(task, log.with_room(task, state)))
    larger_budget.grant(table, task, functools.partial(_extended, task))


class Stepper:
    """Some runs, from their start or from a saved `state`. They step once all are answered.

    A place is a pair of arrays, of runs and of slots. No method changes an array in place, so a
    shallow copy is a snapshot.
    """

    def __init__(
        self, task: Task, starts: Start, state: ByPath | None = None, watch: Watch | None = None
    ) -> None:
        refuse_gradients(task.algorithm)
        self._layout = settled_layout()  # for good: a state has the form of one layout
        self._task, self._starts, self._watch = task, starts, watch or Watch()
        self._programs: dict[object, jax.stages.Compiled] = {}
        self._shared = jax.device_put(Packed.of((task, starts.number), _SMALL, np))
        self._like: Values | None = None  # of no points, once some have been told
        self._is_compiling, self._gives_excess = False, True
        self.answers: Answers | None = None
        if state is None:
            self._runs = _Runs.of(self._program(_first, task, starts)(task, starts), np)
            self.mask = np.asarray(self._runs.mask)  # runs by slots; all off once all have ended
        else:
            with settled_as(self._layout), self._watch.compiling():
                runs = jax.device_put(_Runs.of(_restored(task, state), np))
            self._wait_at(runs, rows_of(_best_values(state), slice(0)))

    def _program(
        self, function: Callable[..., PyTree], *args: PyTree, form: object = None
    ) -> jax.stages.Compiled:
        """For arguments like these. `form` is all that differs between them from call to call."""
        if (function, form) not in self._programs:
            self._is_compiling = True  # and stays so if Ctrl-C comes meanwhile
            with settled_as(self._layout), self._watch.compiling():
                self._programs[function, form] = program_for(function, *args)
            self._is_compiling = False
        return self._programs[function, form]

    def _step_for(self, runs: _Runs, values: Values, added: Added | None) -> jax.stages.Compiled:
        shapes = (None if part is None else part.shape for part in values[:3])
        form = runs.waiting.form, *shapes, values.aux is None, added and added.mask.shape
        return self._program(_next, self._shared, runs.waiting, values, added, form=form)

    def _stepped(self, runs: _Runs, values: Values, added: Added | None = None) -> _Runs:
        return self._step_for(runs, values, added)(self._shared, runs.waiting, values, added)

    @property
    def started(self) -> bool:
        return self._like is not None

    @property
    def waiting(self) -> Waiting:
        return self._runs.waiting.opened_on_host()

    @property
    def steps(self) -> int:
        """How many the furthest run has made."""
        record = self.waiting.record
        return 0 if record is None else int(record.run.step.max())

    @property
    def pending(self) -> np.ndarray:
        """The part of `mask` that has no answer yet."""
        if self.answers is None:
            return self.mask
        runs, slots = rows_of(self.answers.places, self.answers.slots != ADDED)
        return self.mask & ~placed(np.ones(len(runs), bool), self.mask.shape, (runs, slots))

    def ask(self, at: Places) -> tuple[PyTree, np.ndarray | None]:
        """The points at those places, and their keys if the objective is noisy."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[at], (self._runs.points, self._runs.keys))

    def answers_at(self, at: Places, values: Values) -> Answers:
        return Answers(at[0], at[1], np.asarray(self._runs.genomes)[at], values)

    def check(self, fun: np.ndarray) -> None:
        """Raise unless these runs can take objective values like those rows."""
        check_shape(self._task.algorithm, fun)
        known = self._like if self.answers is None else self.answers.values
        if known is not None and known.fun.shape[1:] != fun.shape[1:] and not self._knows_nothing:
            raise ValueError(
                f"fun gave {fun[0].size} objectives, but {math.prod(known.fun.shape[1:])} before; "
                "give as many at every point."
            )

    @property
    def _knows_nothing(self) -> bool:
        """Whether all evaluations have failed, so that the kind of their values is a guess."""
        if self.answers is not None and not has_failed(self.answers.values.fun):
            return False
        record = self.waiting.record
        return record is None or bool(np.all(record.run.best.cost == np.inf))

    def step_while(self, values_at: Callable[[np.ndarray, np.ndarray], np.ndarray | None]) -> None:
        """Step on for as long as `values_at(mask, points)` gives a number for every slot.

        The points must be one array, and the values need no check and come with no constraints.
        """
        like = cast(Values, self._like)
        step = self._step_for(self._runs, placed(like, self.mask.shape, self.mask & False), None)
        while np.count_nonzero(self.mask):
            if (fun := values_at(self.mask, np.asarray(self._runs.points))) is None:
                return
            values = Values._make((fun, None, None))
            self._wait_at(step(self._shared, self._runs.waiting, values, None), like)

    @property
    def takes_plain_values(self) -> bool:
        """Whether the values would be of that kind, and the next step has no answers yet."""
        is_plain = isinstance(self._runs.points, jax.Array) and self._runs.keys is None
        is_between_steps = self.started and self.answers is None and bool(self.mask.any())
        is_plain &= self._like is not None and self._like.violation is None
        return is_plain and is_between_steps and not self._task.algorithm.several_objectives

    def tell(self, answers: Answers) -> None:
        """Take some answers. With the last, go on to the next step that wants any."""
        dtype = self._task.space.dtype
        if self._like is not None:
            is_news = not (are_alike(self._like, answers.values) or has_failed(answers.values.fun))
            if is_news and self._knows_nothing:
                self._fail_again_like(answers.values)
            answers = answers._replace(values=shaped_like(self._like, answers.values, dtype))
        # Booked before the step, which Ctrl-C may cut short.
        self.answers = answers if self.answers is None else together([self.answers, answers], dtype)
        if np.count_nonzero(self.answers.slots != ADDED) == np.count_nonzero(self.mask):
            self._wait_at(*self._after(self.answers, is_complete=True))

    def _fail_again_like(self, model: Values) -> None:
        """Replay the failures so far as values of the `model`'s kind, if that leads here too.

        An algorithm that sees single constraints may take another way, and then goes without them.
        """
        if not self._replayed(model, gives_excess=True) and model.excess is not None:
            self._replayed(model, gives_excess=False)

    def _replayed(self, model: Values, *, gives_excess: bool) -> bool:
        with settled_as(self._layout):
            again = Stepper(self._task, self._starts, watch=self._watch)
        again._gives_excess = gives_excess
        while again.mask.any() and again.steps < self.steps:
            at = np.nonzero(again.mask)
            failures = Values._make((np.full(len(at[0]), np.nan), None, None))
            again.tell(again.answers_at(at, shaped_like(model, failures, self._task.space.dtype)))
        is_same = np.array_equal(again._runs.genomes, self._runs.genomes)
        if is_same := is_same and np.array_equal(again.mask, self.mask):
            self._runs, self._like = again._runs, again._like
        return is_same

    def recall(self, rows: np.ndarray, kept: dict[int, ByPath]) -> None:
        """Take the answers that a table `kept` for its `rows`, where they still fit the points."""
        if (answers := kept_for(rows, kept, self._task.space.dtype)) is None:
            return
        at = answers.runs, np.clip(answers.slots, 0, self.mask.shape[1] - 1)
        is_same = np.all(np.asarray(self._runs.genomes)[at] == answers.genomes, axis=1)
        fits = (is_same & self.mask[at] & (at[1] == answers.slots)) | (answers.slots == ADDED)
        if fits.any():
            self.tell(rows_of(answers, fits))

    def _for_the_algorithm(self, values: Values) -> Values:
        task = self._task
        values = narrowed(values, task.space.dtype, task.sign)
        if not self._gives_excess:
            return values._replace(excess=None)
        if self._like is None:
            return with_excess_for(task, values)
        return with_excess_like(self._like, values, np)

    def _after(self, answers: Answers, *, is_complete: bool) -> tuple[_Runs, Values]:
        """The runs after a step with these answers, and values of their kind for no points."""
        task, is_added = self._task, answers.slots == ADDED
        if task.algorithm.several_objectives and answers.values.fun.ndim == 1:  # only failures
            answers = answers._replace(
                values=answers.values._replace(fun=_twice(answers.values.fun))
            )
        if not self.started and is_complete and task.space.dtype == np.float32:
            asked = placed(
                answers.values.fun[~is_added], self.mask.shape, rows_of(answers.places, ~is_added)
            )
            for population in asked:
                precision.check_values(population, task.sign, task.space.size)
        values = self._for_the_algorithm(answers.values)
        like, at, added = rows_of(values, slice(0)), answers.places, None
        if count := np.count_nonzero(is_added):
            # Padded to a power of two, so that few sizes are compiled.
            room = len(self.mask), max(16, 2 ** int(count - 1).bit_length())
            own = rows_of(Added._make((answers.genomes, is_added, values)), is_added)
            added = placed(own, room, (answers.runs[is_added], np.arange(count)))
            values, at = rows_of((values, at), ~is_added)
        values = placed(values, self.mask.shape, at)
        if not is_complete:
            values.fun[self.pending] = np.nan
        return self._stepped(self._runs, values, added), like

    def _wait_at(self, runs: _Runs, like: Values) -> None:
        """Pass the steps at which no run wants a value."""
        while not np.count_nonzero(mask := np.asarray(runs.mask)) and self._of(runs, _any_running):
            runs = self._stepped(runs, placed(like, mask.shape, mask))
        if not self.started:
            self._of(runs, _results)  # so that from here on, keeping a step needs no compile
        self._runs, self.mask, self._like, self.answers = runs, mask, like, None

    def _of(self, runs: _Runs, function: Callable[[Task, Record], PyTree]) -> PyTree:
        records = runs.waiting.opened_on_host().record
        program = self._program(function, self._task, records, form=runs.waiting.form)
        return jax.device_get(program(self._task, records))

    def result(self) -> Result:
        """So far. It counts the answers of an incomplete step as if the rest had failed."""
        if self.answers is None:
            return self._of(self._runs, _results)
        result = self._of(self._after(self.answers, is_complete=False)[0], _results)
        evals = result.evals - self.pending.sum(axis=1, dtype=np.int32)
        status = np.full_like(result.status, Status.RUNNING)
        if self.started:
            status = self._of(self._runs, _results).status
        reached = np.where(result.history.evals <= evals[:, None], result.history.evals, 0)
        history = dataclasses.replace(result.history, evals=reached)
        if result.points is not None:
            dropped = [waits[asked] for waits, asked in zip(self.pending, self.mask, strict=True)]
            firsts = result.evals - self.mask.sum(axis=1)
            result = result._with(points=without(result.points, firsts, dropped))
        return result._with(evals=evals, status=status, history=history)

    def note_in(self, table: RunTable, rows: np.ndarray) -> None:
        """After Ctrl-C in a compile, the table gets the answers but its result leaves them out."""
        answers = self.answers and self.answers.by_row(rows)
        if self.started:
            result = self._of(self._runs, _results) if self._is_compiling else self.result()
            table.note(rows, result, self.waiting, answers)
        elif answers and (self._is_compiling or self._knows_nothing):
            table.keep(answers)
        elif answers:
            table.note(rows, self.result(), None, answers)
