"""Stopping a search, watching it, and going on with it."""

import shutil
import time
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo.engine.drivers import job, progress, watch
from jaxevo.engine.plan import memory
from jaxevo.engine.storage.run_table import RunTable
from tests.helpers import assert_same_bits, by_scan, row, sphere

BOX, GA = je.Box(-5, 5, shape=3), je.GA(population=20)
search = partial(je.minimize, key=0, max_evals=4000, algorithm=GA, runs=5)
STALL = je.Stop(stall_evals=200, tolerance=0.01)


def test_a_run_ends_where_a_plain_reading_of_the_stall_rule_says(layout):
    stopped = search(sphere, BOX, stop=STALL, history=200)
    curves = np.asarray(search(sphere, BOX, history=201).history.fun)[:, 1:]  # one a generation
    for curve, evals, fun in zip(curves, stopped.evals, stopped.fun, strict=True):
        gained = now = 0
        while now - gained < 10:
            now += 1
            gained = now if curve[gained] - curve[now] > 0.01 else gained
        assert (evals, fun) == (20 * (now + 1), pytest.approx(curve[now]))
    assert np.all(stopped.status == je.Status.CONVERGED)


def test_the_stall_rule_is_the_same_under_jit_and_in_ask_and_tell(layout):
    eager = search(sphere, BOX, stop=STALL, history=200)
    assert_same_bits(jax.jit(lambda: search(sphere, BOX, stop=STALL).evals)(), eager.evals)
    own = je.AskTell(GA, BOX, max_evals=4000, stop=STALL)
    assert own.result(by_scan(own, sphere, 0, 200)).evals == eager.evals[0]


def test_a_front_stalls_only_once_it_is_good(layout):
    zdt, stop = je.problems.zdt1(5), je.Stop(stall_evals=1000, tolerance=1e-3)
    call = {"algorithm": je.NSGA2(population=40), "max_evals": 10**5, "stop": stop}
    result = search(zdt.fun, zdt.space, **call)
    assert np.all((result.status == je.Status.CONVERGED) & (result.evals < 20_000))
    assert result.igd_plus(zdt.front).max() < 0.02


@pytest.fixture
def clock(monkeypatch):
    """A second passes at each note, and nothing else takes time. A slice is then one step."""
    now, note = [0.0], RunTable.note

    def ticking(*args):
        now[0] += 1
        note(*args)

    monkeypatch.setattr(watch, "time", mock.Mock(perf_counter=lambda: now[0]))
    monkeypatch.setattr(RunTable, "note", ticking)
    monkeypatch.setattr(job, "SLICE_SECONDS", 1e-9)


def test_runs_share_the_time_and_go_on_to_the_bits_of_an_unbroken_call(layout, clock, tmp_path):
    call = partial(search, sphere, BOX, runs=20, max_evals=2000)
    stopped = call(
        stop=je.Stop(seconds=6 if layout == "side_by_side" else 90), checkpoint=tmp_path / "a"
    )
    assert np.all(stopped.status == je.Status.STOPPED)
    assert np.ptp(stopped.evals) <= 40 < stopped.evals.min()
    np.testing.assert_allclose(jax.vmap(sphere)(stopped.x), stopped.fun, rtol=1e-5)
    assert_same_bits(stopped.history.fun[:, -1], stopped.fun)
    assert_same_bits(call(checkpoint=tmp_path / "a"), call())


def test_a_run_that_never_began_says_so(layout, clock):
    result = search(sphere, BOX, runs=range(3, 23), stop=je.Stop(seconds=0.5))
    assert result.run.tolist() == list(range(3, 23))
    assert result.evals[0] > 0 == result.evals[-1]
    assert np.array_equal(np.isnan(result.fun), result.evals == 0)
    assert "never began" in repr(result)
    assert result.best().evals > 0


def test_a_real_clock_ends_an_endless_search():
    result = search(sphere, BOX, max_evals=2 * 10**9, stop=je.Stop(seconds=0.3))
    assert result.status[0] == je.Status.STOPPED


@pytest.mark.parametrize("given", [{"stop": je.Stop(seconds=1)}, {"callback": print}])
def test_what_needs_python_is_refused_under_jit(given):
    with pytest.raises(TypeError, match=r"(seconds|callback)=.*under jit"):
        jax.jit(lambda: search(sphere, BOX, **given))()


def test_nonsense_is_refused_by_name():
    for given in {"seconds": 0}, {"seconds": "1"}, {"stall_evals": -1}, {"tolerance": 1.0}:
        with pytest.raises((ValueError, TypeError), match=next(iter(given))):
            je.Stop(**given)
    for given in {"stop": 60}, {"callback": 1}:
        with pytest.raises(TypeError, match=next(iter(given))):
            search(sphere, BOX, **given)
    with pytest.raises(TypeError, match="Optimizer"):
        je.AskTell(GA, BOX, stop=je.Stop(seconds=1))


def test_a_callback_sees_the_search_grow_and_changes_nothing(layout, clock):
    seen = []
    result = search(sphere, BOX, callback=seen.append)
    assert_same_bits(result, search(sphere, BOX))
    assert_same_bits(seen[-1], result)
    assert np.all(seen[0].status == je.Status.RUNNING)
    assert np.all(np.diff([each.evals for each in seen], axis=0) >= 0)


def test_a_callback_is_called_a_few_times_a_second_at_most():
    times = []
    stop = je.Stop(seconds=0.9)
    search(sphere, BOX, max_evals=10**9, stop=stop, callback=lambda _: times.append(time.time()))
    assert np.all(np.diff(times[:-1]) > 0.2)


@pytest.mark.parametrize("error", [None, ZeroDivisionError, KeyboardInterrupt])
def test_a_callback_that_stops_or_raises_loses_nothing(layout, error, tmp_path):
    def callback(result):
        if error:
            raise error
        return True

    call = partial(search, sphere, BOX, runs=None)
    if error:
        with pytest.raises(error) as caught:
            call(callback=callback, checkpoint=tmp_path / "a")
    if error is not ZeroDivisionError:
        found = caught.value.result if error else call(callback=callback, checkpoint=tmp_path / "a")
        assert (found.status, found.evals) == (je.Status.STOPPED, je.load(tmp_path / "a").evals)
    assert 0 < je.load(tmp_path / "a").evals < 4000
    assert_same_bits(call(checkpoint=tmp_path / "a"), call())


def test_a_larger_budget_goes_on_as_if_it_had_been_given_at_once(layout, tmp_path):
    call = partial(search, sphere, BOX, target=3e-4, checkpoint=tmp_path / "a")
    first, later = call(max_evals=600), call(max_evals=1000)
    assert je.Status.BUDGET_SPENT in first.status
    whole = call(max_evals=1000, checkpoint=None)
    assert_same_bits((later.x, later.evals, later.status), (whole.x, whole.evals, whole.status))
    assert np.all(np.diff(later.history.fun) <= 0)
    assert_same_bits(later.history.fun[:, -1], later.fun)


def test_a_host_search_and_an_optimizer_repeat_no_evaluation_with_a_larger_budget(tmp_path):
    calls = []
    fun = je.host(lambda x: calls.append(x) or np.sum(np.abs(x)))
    call = partial(je.minimize, fun, BOX, key=0, runs=2, checkpoint=tmp_path / "a")
    first, later = call(max_evals=5), call(max_evals=303)  # whose default would be another size
    assert (later.evals.tolist(), len(calls)) == ([303, 303], 606)
    assert np.all(later.fun < first.fun / 10)
    told = 0
    for budget in 30, 90:
        optimizer = je.Optimizer(GA, BOX, key=0, max_evals=budget, checkpoint=tmp_path / "b")
        while not optimizer.done:
            told += len(x := optimizer.ask())
            optimizer.tell(np.sum(x**2, axis=1))
    assert told == optimizer.result.evals == 90


def test_a_finished_file_without_states_says_so(tmp_path, monkeypatch):
    old = Path(__file__).parents[1] / "format_1" / "finished.jaxevo"
    path, call = shutil.copy(old, tmp_path), partial(search, sphere, BOX, history=5)
    assert_same_bits(jax.device_get(call(checkpoint=path)), je.load(old))
    with pytest.raises(ValueError, match=r"holds no state for 5 finished.*Format 1"):
        call(max_evals=5000, checkpoint=path)
    assert Path(path).read_bytes() == old.read_bytes()
    monkeypatch.setattr(memory, "spare", lambda: 100)
    with pytest.warns(UserWarning, match="larger max_evals cannot go on"):
        call(checkpoint=tmp_path / "large")


def test_a_study_stops_and_goes_on(tmp_path):
    algorithms = [je.studies.sweep(GA, crossover_rate=[0.5, 0.9])]
    call = partial(je.studies.run, algorithms, je.problems.sphere(3), key=0, runs=3)
    stopped = call(max_evals=2 * 10**9, stop=je.Stop(seconds=0.1))
    assert stopped.cells[0].result.status[0] == je.Status.STOPPED
    assert len(stopped.summary().rows) == 2
    call(max_evals=400, checkpoint=tmp_path / "a")
    later, whole = call(max_evals=800, checkpoint=tmp_path / "a"), call(max_evals=800)
    assert_same_bits(*([cell.result.x for cell in each.cells] for each in (later, whole)))


def test_a_stopped_host_search_keeps_a_part_of_a_step(clock, tmp_path):
    seen = []

    def fun(x, run):
        seen.append(int(run))
        return jnp.sum(x**2)

    call = partial(search, je.host(fun), BOX, runs=3, run_args=(np.arange(3),), max_evals=60)
    stopped = call(stop=je.Stop(seconds=7), checkpoint=tmp_path / "a")
    assert stopped.evals.tolist() == np.bincount(seen).tolist() == [3, 2, 2]
    np.testing.assert_allclose(jax.vmap(sphere)(stopped.x), stopped.fun, rtol=1e-5)
    resumed = call(checkpoint=tmp_path / "a")
    assert len(seen) == 180
    assert_same_bits(row(resumed, 1), row(call(), 1))


def test_the_bar_says_that_it_compiles_only_while_that_is_long(capsys, monkeypatch):
    def bar_after(search):
        je.minimize(search, je.Box(0, 1), key=0, max_evals=90, algorithm=je.PSO(), progress=True)
        return capsys.readouterr().err.strip().split("\r")

    monkeypatch.setattr(progress, "_LONG_COMPILE", 0.05)
    *earlier, last = bar_after(lambda x: abs(x - 0.125))
    assert any(line.startswith("compiling") for line in earlier)
    assert last.startswith("100%")
    monkeypatch.setattr(progress, "_LONG_COMPILE", 30)
    assert not any("compiling" in line for line in bar_after(lambda x: abs(x - 0.125)))
