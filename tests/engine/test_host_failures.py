"""Host functions that run side by side, raise or hang: `workers`, `timeout` and `on_error`."""

import contextlib
import itertools
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo.engine.drivers.from_python.answers import Answers, together
from jaxevo.engine.run.host import calls as host_calls
from jaxevo.engine.run.values import Values
from tests.helpers import assert_same_bits

BOX = je.Box(-5, 5, shape=2)
search = partial(je.minimize, space=BOX, key=0, max_evals=24, algorithm=je.GA(population=8))
PATIENCE = 60  # seconds that only a faulty search uses up
SHORT = 0.5  # a timeout that a call which returns at once does not reach


def fragile(x):
    if x[0] < 0:
        raise ArithmeticError("negative")
    return math.fsum(x)


def holed(x):
    return math.nan if x[0] < 0 else math.fsum(x)


def our_threads():
    return [each for each in threading.enumerate() if each.name == "jaxevo-host"]


@pytest.fixture(autouse=True)
def release():
    """What a call that hangs waits for. Once it is set, no thread may remain."""
    event = threading.Event()
    yield event
    event.set()
    until = time.monotonic() + PATIENCE
    while our_threads() and time.monotonic() < until:
        time.sleep(0.01)
    assert not our_threads()


@contextlib.contextmanager
def one_warning(pattern):
    with pytest.warns(UserWarning, match=pattern) as caught:
        yield caught
    assert len(caught) == 1


def test_so_many_workers_evaluate_at_once_and_end_with_the_search():
    meeting, threads = threading.Barrier(4, timeout=PATIENCE), set()

    def fun(x):
        threads.add(threading.current_thread())
        return meeting.wait() * 0 + math.fsum(x)

    result = search(je.host(fun, workers=4), max_evals=8)
    assert len(threads) == 4 and not our_threads()
    assert_same_bits(result, search(je.host(math.fsum), max_evals=8))


def test_the_fewest_workers_of_any_function_hold_for_all():
    threads = set()

    def fun(x):
        threads.add(threading.current_thread())
        return math.fsum(x)

    search(je.host(fun, workers=4), constraints=je.host(lambda x: x, workers=1))
    assert threads == {threading.current_thread()}


@pytest.mark.parametrize("more", [{}, {"workers": 3}, {"workers": 3, "timeout": PATIENCE}])
def test_an_error_is_a_nan_whatever_the_workers(more, layout):
    seen = []
    expected = search(je.host(lambda x: seen.append(x) or holed(x)), runs=2)
    bad = [x for x in seen if x[0] < 0]
    with one_warning(f"fun failed at {len(bad)} of 48 points.*ArithmeticError: negative") as caught:
        assert_same_bits(search(je.host(fragile, on_error="nan", **more), runs=2), expected)
    assert any(f"x = {x}" in str(caught[0].message) for x in (bad if more else bad[:1]))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("way", ["alone", "workers", "executor"])
def test_calls_that_hang_use_up_no_places_and_their_answers_are_ignored(way, release):
    first, hung = [], []
    search(je.host(lambda x: first.append(x.tolist()) or 0.0))

    def fun(x):
        if x.tolist() in first[:2]:
            hung.append(threading.current_thread())
            release.wait(PATIENCE)
            return -1e9
        if x.tolist() not in first[:8]:  # the next step, in which the late answers come
            assert release.is_set() or all(thread.is_alive() for thread in hung)
            release.set()
        return math.fsum(x)

    with ThreadPoolExecutor(1) as pool, one_warning("2 timed out; .*timeout=0.5 at x = "):
        more = {"alone": {}, "workers": {"workers": 2}, "executor": {"executor": pool}}[way]
        result = search(je.host(fun, timeout=SHORT, **more))
    expected = search(je.host(lambda x: math.nan if x.tolist() in first[:2] else math.fsum(x)))
    assert_same_bits(result, expected)


def test_a_batch_that_fails_is_nan_at_all_its_points(release):
    faults = [lambda: 1 / 0, partial(release.wait, PATIENCE)]

    def fun(x):
        if faults:
            faults.pop(0)()
        return x.sum(axis=1)

    with one_warning(r"of 24 points.*timed out.* 8 raised.*ZeroDivisionError.*batch of 8"):
        result = search(je.host(fun, batched=True, workers=8, timeout=SHORT, on_error="nan"))
    assert result.fun == result.x.sum()


def test_constraints_have_their_own_settings():
    def walls(x):
        return [fragile(x) - 100, -1.0]

    lenient = je.host(walls, on_error="nan")
    with one_warning("^constraints failed at"):
        result = search(je.host(math.fsum, workers=2), constraints=lenient)
    assert result.x[0] >= 0 and result.violation == 0
    with pytest.raises(ArithmeticError):
        search(je.host(math.fsum, on_error="nan"), constraints=je.host(walls))
    with pytest.raises(ArithmeticError), warnings.catch_warnings(action="error"):
        search(je.host(fragile), constraints=lenient)


def test_a_failed_constraint_that_comes_alone_takes_no_others_away():
    def part(slot, violation, excess):
        values = Values(np.zeros(1), np.array([violation]), np.array([excess]))
        return Answers(np.zeros(1, int), np.array([slot]), np.zeros((1, 2)), values)

    both = together([part(0, np.inf, [np.nan]), part(1, 2.0, [-1.0, 2.0])], np.dtype(float))
    np.testing.assert_array_equal(both.values.excess, [[np.nan, np.nan], [-1, 2]])


def test_a_noisy_objective_keeps_its_settings_and_its_draws():
    def noisy(fun):
        return lambda x, rng: fun(x) + rng.normal()

    marked = je.host(je.noisy(noisy(fragile)), workers=3, on_error="nan")
    with one_warning("negative"):
        result = search(marked, max_evals=100)
    assert_same_bits(result, search(je.noisy(je.host(noisy(holed))), max_evals=100))


def test_a_compiled_search_warns_once_each_time(layout):
    fun = je.host(fragile, workers=2, timeout=PATIENCE, on_error="nan")
    compiled = jax.jit(lambda key: search(fun, key=key).x)
    expected = jax.jit(lambda key: search(je.host(holed), key=key).x)(0)
    for _ in range(2):
        with one_warning(r"fun failed at \d+ of 24 points"):
            assert_same_bits(compiled(0), expected)
    assert not our_threads()


@pytest.mark.parametrize("has_aux", [False, True])
def test_residuals_that_are_no_numbers_are_no_failed_call(has_aux):
    residuals = je.host(lambda x: "converged", on_error="nan")
    with pytest.raises(TypeError, match="returned 'converged'"):
        je.least_squares(residuals, BOX, key=0, max_evals=100, has_aux=has_aux)


def test_a_typo_is_not_passed_over():
    with one_warning("all 24 points.*AttributeError.*test_host_failures.py.*on_error='raise'"):
        result = search(je.host(lambda x: x.summ(), on_error="nan"))
    assert result.status == je.Status.NO_FINITE_VALUE
    with pytest.raises(TypeError, match="fun gave None"):
        search(je.host(lambda x: None, on_error="nan"))


@pytest.mark.parametrize("more", [{}, {"workers": 2}, {"timeout": PATIENCE}, {"batched": True}])
@pytest.mark.parametrize(
    ("error", "on_error"),
    [(KeyboardInterrupt, "nan"), (SystemExit, "nan"), (TimeoutError, "raise")],
)
def test_what_is_no_failure_reaches_the_caller(error, on_error, more):
    def fun(x):
        raise error("mine")

    with pytest.raises(error, match="mine"):
        search(je.host(fun, on_error=on_error, **more))


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal to one thread")
@pytest.mark.parametrize("workers", [None, 2])
def test_ctrl_c_does_not_wait_for_a_call(workers, release):
    once, ended = threading.Lock(), []

    def fun(x):
        if once.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        ended.append(release.wait(PATIENCE))

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with contextlib.ExitStack() as last, pytest.raises(KeyboardInterrupt):
        last.callback(signal.signal, signal.SIGINT, before)
        search(je.host(fun, workers=workers, timeout=PATIENCE, on_error="nan"))
    assert not ended


def test_a_failure_that_comes_with_ctrl_c_is_repeated(tmp_path, monkeypatch):
    is_killed = threading.Event()

    def interrupted(futures, *_):
        is_killed.set()
        for future in futures:
            future.result()
        monkeypatch.undo()
        raise KeyboardInterrupt

    def fun(x):
        is_killed.wait(PATIENCE)
        return math.fsum(x) if host_calls.wait is not interrupted else fragile(x)

    monkeypatch.setattr(host_calls, "wait", interrupted)
    marked = je.host(fun, workers=2, on_error="nan")
    with pytest.raises(KeyboardInterrupt) as caught:
        search(marked, checkpoint=tmp_path / "state")
    assert 0 < caught.value.result.evals < 8
    assert_same_bits(search(marked, checkpoint=tmp_path / "state"), search(je.host(math.fsum)))


def test_other_settings_resume_the_same_problem(tmp_path, layout):
    with pytest.raises(ArithmeticError):
        search(je.host(fragile, workers=2), checkpoint=tmp_path / "state")
    with one_warning("negative"):
        fun = je.host(fragile, workers=3, timeout=PATIENCE, on_error="nan")
        result = search(fun, checkpoint=tmp_path / "state")
    assert_same_bits(result, search(je.host(holed)))


@pytest.mark.filterwarnings("ignore:fun.release._flag changed")
@pytest.mark.parametrize(
    ("algorithm", "workers"),
    [(je.GA(population=8), 2), pytest.param(None, None, marks=pytest.mark.thorough)],
)
def test_a_time_limit_ends_a_search_in_which_all_calls_hang(algorithm, workers, release, tmp_path):
    def fun(x):
        release.wait(PATIENCE)
        return math.fsum(x) if algorithm else x

    call = {"algorithm": algorithm, "max_evals": 200, "checkpoint": tmp_path / "state"}
    with one_warning("all .* timed out"):
        marked = je.host(fun, workers=workers, timeout=SHORT)
        result = search(marked, stop=je.Stop(seconds=0.01), **call)
    assert result.status == je.Status.STOPPED and np.isnan(result.fun)
    assert 0 < result.evals == sum(each.is_alive() for each in our_threads())
    assert algorithm or result.evals == 1
    release.set()
    result = search(je.host(fun), **call)
    assert (result.evals, result.objectives) == (200, 1 if algorithm else 2)


def test_a_time_limit_that_passes_before_a_worker_is_free_gives_one_value():
    class Busy(ThreadPoolExecutor):
        ignored = 0

        def submit(self, *args):
            self.ignored += 1
            return Future() if self.ignored <= 8 else super().submit(*args)

    with Busy(1) as pool:
        result = search(je.host(math.fsum, executor=pool), stop=je.Stop(seconds=0.01))
    assert (result.status, result.evals) == (je.Status.STOPPED, 1)
    assert result.fun == np.float32(math.fsum(result.x))


@pytest.mark.parametrize("more", [{"workers": 2}, {"timeout": PATIENCE}])
def test_our_threads_have_the_callers_settings(more):
    seen = set()

    def fun(x):
        seen.add((np.geterr()["under"], jnp.result_type(float).name))
        raise LookupError

    with jax.enable_x64(True), np.errstate(under="warn"), pytest.raises(LookupError):
        search(je.host(fun, **more))
    assert seen == {("warn", "float64")}


class Unpicklable(Exception):
    def __init__(self, *, code):
        super().__init__(code)


def unruly(x, first):
    if x.tolist() == first[0]:
        threading.Event().wait()
    if x.tolist() == first[1]:
        raise Unpicklable(code=7)
    return math.fsum(x)


def crashing(x, first):
    return os._exit(1) if x.tolist() == first[5] else math.fsum(x)


def test_a_process_pool_outlives_a_hang_but_its_own_errors_are_no_nans():
    first = []
    search(je.host(lambda x: first.append(x.tolist()) or 0.0))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        marked = partial(je.host, executor=pool, timeout=SHORT, on_error="nan")
        with one_warning("2 of 24 points.* 1 timed out.* 1 raised.*Unpicklable: 7"):
            search(marked(unruly), args=(first,))
        with pytest.raises(Exception, match=r"pickle|local object"):
            search(marked(lambda x: 0.0))
        with pytest.raises(BrokenExecutor, match="new executor") as caught:
            search(marked(crashing), args=(first,))
    assert caught.value.result.evals == 5


def test_python_exits_while_calls_hang():
    code = """if True:
        import threading
        from jaxevo.engine.run.host.marks import executor_of, guard_of, host
        fun, began = host(threading.Event().wait, workers=2, timeout=0.01), threading.Event()
        executor_of(fun).submit(lambda: began.set() or fun())
        began.wait()
        assert guard_of(fun).outcome_of(fun).is_timeout
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=PATIENCE)


@pytest.mark.parametrize(
    ("given", "error", "advice"),
    [
        ({"workers": 0}, ValueError, "use 1 to"),
        ({"workers": True}, TypeError, "whole number"),
        ({"workers": ThreadPoolExecutor(1)}, TypeError, "executor="),
        ({"timeout": 0}, ValueError, "seconds above 0"),
        ({"timeout": math.nan}, ValueError, "None for no limit"),
        ({"timeout": "1s"}, TypeError, "seconds"),
        ({"on_error": "NaN"}, ValueError, "Did you mean 'nan'"),
    ],
)
def test_a_bad_argument_names_the_fix(given, error, advice):
    with pytest.raises(error, match=advice):
        je.host(math.fsum, **given)


def test_the_first_calls_keep_the_workers_busy_too_though_most_of_them_fail():
    together, numbers = threading.Barrier(4, timeout=60), itertools.count()

    def fun(x):
        if (number := next(numbers)) < 4:
            together.wait()
        return np.nan if number < 3 else float(x @ x)

    result = je.minimize(je.host(fun, workers=4), je.Bits(5), key=0, max_evals=40)
    assert (result.evals, next(numbers)) == (40, 40)
