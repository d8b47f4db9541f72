"""Whatever a user does with an `Optimizer` or a host search, it agrees with a plain record."""

import functools
import tempfile
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import jaxevo as je
from jaxevo.engine.api import optimizer, rows
from jaxevo.engine.run import intake
from jaxevo.engine.run.host import calls as host_calls
from tests.helpers import assert_same_bits, row

BOX, SIZE, TOLERANCE = je.Box(-4, 4, shape=2), 6, 0.5
KINDS = ["plain", "constrained", "front"]
SOME = st.lists(st.integers(0, SIZE - 1), min_size=1, max_size=SIZE)


def algorithm_for(kind):
    return (je.NSGA2 if kind == "front" else je.GA)(population=SIZE)


def value_at(kind, x):
    """Exact in float32, as are the next two."""
    return np.abs(x) if kind == "front" else np.max(np.abs(x), axis=-1)


def wall(x):
    return 1 - x[..., :1]


def line(x):
    return x[..., 1:]


def violation_at(kind, x):
    over = max(wall(x)[0], 0) + max(abs(line(x)[0]) - TOLERANCE, 0)
    return over if kind == "constrained" else 0


def assert_is_best_of(kind, result, points):
    """`result` is one run's, and `points` are all those that had a value."""
    if not points:
        assert np.isnan(result.fun).all()
        return
    members = (
        zip(result.x, result.fun, strict=True) if kind == "front" else [(result.x, result.fun)]
    )
    for x, fun in members:
        assert np.isnan(fun).all() or any(np.array_equal(x, point) for point in points)
        assert np.isnan(fun).all() or np.array_equal(fun, value_at(kind, np.asarray(x)))
    if kind == "front":
        least = np.min([value_at(kind, x) for x in points], axis=0)
        np.testing.assert_array_equal(np.nanmin(result.fun, axis=0), least)
        return
    violation, fun = min((violation_at(kind, x), value_at(kind, x)) for x in points)
    assert result.violation == pytest.approx(violation, rel=1e-5)
    assert result.violation == pytest.approx(violation_at(kind, np.asarray(result.x)), rel=1e-5)
    assert violation > 0 or result.fun == fun


class InAFolder(RuleBasedStateMachine):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.folder = kind, tempfile.TemporaryDirectory()
        self.path, self.budget = Path(self.folder.name, "state"), 3 * SIZE

    def teardown(self):
        self.folder.cleanup()


class AskAndTell(InAFolder):
    def __init__(self, kind):
        super().__init__(kind)
        self.points, self.evals, self.late, self.buffers = [], 0, [], {}
        self.resume(0)

    def teardown(self):
        self.search = None
        super().teardown()

    def refilled(self, name, values):
        """In the array that the last values of that shape came in."""
        buffer = self.buffers.setdefault((name, values.shape), np.empty(values.shape))
        buffer[...] = values
        return buffer

    def told_at(self, x):
        told = {"values": value_at(self.kind, x)}
        told |= (
            {"constraints": wall(x), "equalities": line(x)} if self.kind == "constrained" else {}
        )
        return {name: self.refilled(name, values) for name, values in told.items()}

    def some_pending(self, places):
        pending = self.search.pending
        chosen = pending[np.unique(np.array(places) % len(pending))]
        return self.search.ask()[chosen], chosen

    def note(self, chosen, points):
        self.evals += len(chosen)
        self.points += list(points)
        self.late.append(chosen[0])

    @precondition(lambda self: not self.search.done)
    @rule(places=SOME, masks_first=st.booleans())
    def tell(self, places, masks_first):
        x, chosen = self.some_pending(places)
        told = self.told_at(x)
        if masks_first:
            told["values"] = np.ma.array(told["values"])
            told["values"][0] = -1
            told["values"][0] = np.ma.masked
        self.search.tell(**told, rows=chosen)
        self.note(chosen, x[masks_first:])

    @precondition(lambda self: not self.search.done)
    @rule(places=SOME)
    def fail(self, places):
        for one in self.some_pending(places)[1]:
            self.search.tell(float("nan"), rows=one)
            self.note([one], [])

    @precondition(lambda self: not self.search.done)
    @rule(x=st.lists(st.integers(-32, 32), min_size=2, max_size=2))
    def add(self, x):
        x = np.float32([x]) / 8
        self.search.add(x, **self.told_at(x))
        self.points += list(x.copy())
        x[:] = 3

    @precondition(lambda self: not self.search.done and self.late)
    @rule(which=st.integers(0, 99))
    def answer_late(self, which):
        told = self.told_at(0 * self.search.ask()[:1])
        with pytest.raises(ValueError, match=r"earlier step|a second time"):
            self.search.tell(**told, rows=[self.late[which % len(self.late)]])

    @precondition(lambda self: not self.search.done and self.points)
    @rule(places=SOME, mistake=st.sampled_from(["word", "equalities"]))
    def make_a_mistake(self, places, mistake):
        x, chosen = self.some_pending(places)
        told = self.told_at(x)
        if mistake == "word":
            told["values"] = [*told["values"][1:], "crashed"]
        elif told.pop("equalities", None) is None:
            told["equalities"] = line(x)
        with pytest.raises((TypeError, ValueError), match=r"crashed|equalities"):
            self.search.tell(**told, rows=chosen)

    @rule(more=st.sampled_from([0, 0, 1, SIZE]))
    def resume(self, more):
        self.search, self.budget = None, self.budget + more  # which saves the last steps
        if more:
            self.late = []  # the step that the old budget cut short is told, and gone
        call = {"key": 0, "history": 0, "equality_tolerance": TOLERANCE, "checkpoint": self.path}
        self.search = je.Optimizer(algorithm_for(self.kind), BOX, max_evals=self.budget, **call)

    @invariant()
    def agrees_with_the_record(self):
        assert self.search.done == (self.evals == self.budget)
        if self.evals or self.points:
            assert self.search.result.evals == self.evals
            assert_is_best_of(self.kind, self.search.result, self.points)


class AtOnce(Executor):
    """Nothing is ever under way in it, so no call may be lost."""

    def submit(self, function, *args):
        future = Future()
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)
        return future


class Simulator:
    """It logs its true calls, returns the same arrays each time, and fails once when told to."""

    def __init__(self, kind):
        self.kind, self.log, self.plan, self.outputs = kind, [], [-1, ""], np.zeros(4)

    def __getstate__(self):
        """The plan is no part of the problem, so a resume need not ask again."""
        return vars(self) | {"plan": None}

    def one(self, x, run):
        self.plan[0] -= 1
        if self.plan[0] == 0 and self.plan[1] == "no value":
            return None
        if self.plan[0] == 0:
            raise {"error": OSError, "ctrl-c": KeyboardInterrupt}[self.plan[1]]
        self.log.append((int(run), x.copy()))
        self.outputs[:2] = value_at(self.kind, x)
        return self.outputs[: 1 + (self.kind == "front")]

    def many(self, x, runs):
        if self.plan[1] != "no value":  # or the whole batch would be under way
            self.plan[0] = -1
        return [
            None if (found := self.one(*each)) is None else found.copy()
            for each in zip(x, runs, strict=True)
        ]

    def wall(self, x, run):
        self.outputs[2:3] = wall(x)
        return self.outputs[2:3]

    def line(self, x, run):
        self.outputs[3:] = line(x)
        return self.outputs[3:]


class OnTheHost(InAFolder):
    @initialize(how=st.sampled_from(["one by one", "executor", "batched", "timed"]))
    def begin(self, how):
        self.how, self.simulator = how, Simulator(self.kind)

    def search(self, simulator, checkpoint=None):
        fun = je.host(simulator.one, executor=AtOnce() if self.how == "executor" else None)
        fun = je.host(simulator.many, batched=True) if self.how == "batched" else fun
        fun = je.host(simulator.one, timeout=600) if self.how == "timed" else fun
        call = {"key": 0, "runs": 2, "run_args": (np.arange(2),), "history": 0}
        if self.kind == "constrained":
            call |= {"constraints": je.host(simulator.wall), "equalities": je.host(simulator.line)}
        call |= {"algorithm": algorithm_for(self.kind), "equality_tolerance": TOLERANCE}
        return je.minimize(fun, BOX, max_evals=self.budget, checkpoint=checkpoint, **call)

    def assert_agrees(self, result):
        for run in range(2):
            points = [x for own, x in self.simulator.log if own == run]
            assert len(points) == (0 if result is None else result.evals[run])
            if points:
                assert_is_best_of(self.kind, row(result, run), points)

    @rule(after=st.integers(1, 5 * SIZE), fault=st.sampled_from(["error", "ctrl-c", "no value"]))
    def search_until_a_fault(self, after, fault):
        self.simulator.plan[:] = after, fault
        try:
            result = self.search(self.simulator, self.path)
        except (OSError, KeyboardInterrupt, TypeError) as error:
            assert self.simulator.plan[0] <= 0
            result = error.result
        self.assert_agrees(result)

    @rule()
    def finish(self):
        self.simulator.plan[0] = -1
        self.assert_agrees(result := self.search(self.simulator, self.path))
        assert_same_bits(result, self.search(Simulator(self.kind)))

    @rule()
    def grow_the_budget(self):
        self.budget += SIZE  # whole generations, so that it is the search of that budget at once


def explore(machine, kind, **changes):
    steps = 25 if machine is AskAndTell else 6
    own = settings(settings.default, stateful_step_count=steps, **changes)
    run_state_machine_as_test(functools.partial(machine, kind), settings=own)


@pytest.mark.alternating("machines")
@pytest.mark.parametrize("kind", KINDS)
def test_an_optimizer_agrees_with_a_record_of_what_it_was_told(kind, layout):
    explore(AskAndTell, kind)


@pytest.mark.alternating("machines")
@pytest.mark.parametrize("kind", KINDS)
def test_a_host_search_agrees_with_a_record_of_its_calls(kind, layout):
    explore(OnTheHost, kind)


def without_a_copy(given, as_array=intake.as_array):
    return given if type(given) is np.ndarray else as_array(given)


def without_the_mask(given, as_array=intake.as_array):
    return as_array(given.data if isinstance(given, np.ma.MaskedArray) else given)


def forgetting(calls, cancel=host_calls.Calls.cancel):
    cancel(calls)
    calls.ledger = intake.Ledger(calls._points, [intake.FUN], lambda fun: None)


@pytest.mark.parametrize(
    ("machine", "owner", "name", "fault"),
    [
        (OnTheHost, intake, "as_array", without_a_copy),
        (OnTheHost, host_calls.Calls, "cancel", forgetting),
        (AskAndTell, intake, "as_array", without_the_mask),
        (AskAndTell, optimizer, "refuse_other_limits", lambda before, now: None),
        (AskAndTell, rows.Rows, "of", lambda numbers, step: numbers),
    ],
    ids=["refilled", "good values lost", "masked", "equalities left out", "late answer"],
)
def test_the_machines_find_a_fault_that_is_put_back(machine, owner, name, fault, monkeypatch):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises((AssertionError, pytest.fail.Exception)):
        explore(machine, "constrained", phases=[Phase.generate], report_multiple_bugs=False)
