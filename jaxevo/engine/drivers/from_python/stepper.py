"""Ask and tell from Python, over several runs at once."""

import dataclasses
import math
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxevo._core import precision
from jaxevo.engine.drivers.from_python import paused, programs
from jaxevo.engine.drivers.from_python.answers import (
    ADDED,
    Answers,
    are_alike,
    kept_for,
    shaped_like,
    together,
)
from jaxevo.engine.drivers.from_python.programs import Runs
from jaxevo.engine.drivers.watch import Watch
from jaxevo.engine.run.compiling import program_for
from jaxevo.engine.run.host.marks import refuse_gradients
from jaxevo.engine.run.intake import has_failed
from jaxevo.engine.run.state import Record, Start
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import (
    Values,
    check_shape,
    narrowed,
    with_excess_for,
    with_excess_like,
)
from jaxevo.engine.run.waiting import Added, Waiting
from jaxevo.engine.storage.points import without
from jaxevo.engine.storage.result import Result, Status
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.engine.storage.trees import ByPath, placed, rows_of
from jaxevo.fast.layouts import settled_as, settled_layout
from jaxevo.fast.packing import Packed
from jaxevo.types import PyTree

Places = tuple[np.ndarray, ...]


def _twice(fun: Array) -> PyTree:
    """Failures as the values of two objectives."""
    return np.stack([fun, fun], axis=1)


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
        self._shared = jax.device_put(Packed.of((task, starts.number), programs.SMALL, np))
        self._like: Values | None = None  # of no points, once some have been told
        self._is_compiling, self._gives_excess = False, True
        self.answers: Answers | None = None
        if state is None:
            self._runs = Runs.of(self._program(programs.first, task, starts)(task, starts), np)
            self.mask = np.asarray(self._runs.mask)  # runs by slots; all off once all have ended
        else:
            with settled_as(self._layout), self._watch.compiling():
                runs = jax.device_put(Runs.of(paused.restored(task, state), np))
            self._wait_at(runs, rows_of(paused.best_values(state), slice(0)))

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

    def _step_for(self, runs: Runs, values: Values, added: Added | None) -> jax.stages.Compiled:
        shapes = (None if part is None else part.shape for part in values[:3])
        form = runs.waiting.form, *shapes, values.aux is None, added and added.mask.shape
        return self._program(programs.step, self._shared, runs.waiting, values, added, form=form)

    def _stepped(self, runs: Runs, values: Values, added: Added | None = None) -> Runs:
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

    def _after(self, answers: Answers, *, is_complete: bool) -> tuple[Runs, Values]:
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

    def _wait_at(self, runs: Runs, like: Values) -> None:
        """Pass the steps at which no run wants a value."""
        while not np.count_nonzero(mask := np.asarray(runs.mask)):
            if not self._of(runs, programs.any_running):
                break
            runs = self._stepped(runs, placed(like, mask.shape, mask))
        if not self.started:  # so that from here on, keeping a step needs no compile
            self._of(runs, programs.results)
        self._runs, self.mask, self._like, self.answers = runs, mask, like, None

    def _of(self, runs: Runs, function: Callable[[Task, Record], PyTree]) -> PyTree:
        records = runs.waiting.opened_on_host().record
        program = self._program(function, self._task, records, form=runs.waiting.form)
        return jax.device_get(program(self._task, records))

    def result(self) -> Result:
        """So far. It counts the answers of an incomplete step as if the rest had failed."""
        if self.answers is None:
            return self._of(self._runs, programs.results)
        result = self._of(self._after(self.answers, is_complete=False)[0], programs.results)
        evals = result.evals - self.pending.sum(axis=1, dtype=np.int32)
        status = np.full_like(result.status, Status.RUNNING)
        if self.started:
            status = self._of(self._runs, programs.results).status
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
            result = self._of(self._runs, programs.results) if self._is_compiling else self.result()
            table.note(rows, result, self.waiting, answers)
        elif answers and (self._is_compiling or self._knows_nothing):
            table.keep(answers)
        elif answers:
            table.note(rows, self.result(), None, answers)
