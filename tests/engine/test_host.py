"""Values that come from outside JAX: `host` and `Optimizer`."""

import math
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest

import jaxevo as je
from tests.helpers import assert_same_bits

BOX = je.Box(-5, 5, shape=2)
search = partial(je.minimize, space=BOX, key=0, max_evals=207, algorithm=je.GA(population=20))


def test_executors_give_the_same_result():
    plain = search(je.host(math.fsum), runs=3)
    assert plain.fun.max() < -8
    with ThreadPoolExecutor(3) as threads:
        assert_same_bits(search(je.host(math.fsum, executor=threads), runs=3), plain)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert_same_bits(search(je.host(math.fsum, executor=processes), runs=3), plain)


def test_an_executor_really_runs_calls_side_by_side():
    meeting = threading.Barrier(2, timeout=30)
    with ThreadPoolExecutor(2) as threads:
        fun = je.host(lambda x: meeting.wait() * 0 + x[0], executor=threads)
        assert search(fun, max_evals=40).evals == 40


@pytest.mark.parametrize("error", [KeyError("mine"), StopIteration(), KeyboardInterrupt()])
@pytest.mark.parametrize("threaded", [False, True])
def test_an_exception_reaches_the_caller_as_itself(error, threaded):
    def failing(x):
        raise error

    with ThreadPoolExecutor(2) as threads, pytest.raises(type(error)) as caught:
        search(je.host(failing, executor=threads if threaded else None))
    assert caught.value is error


def test_a_host_objective_takes_any_args_and_may_change_its_point():
    def vandal(x, word, name):
        value = abs(x[0] - len(word) - len(name))
        x[:] = 99
        return value

    result = search(je.host(vandal), args=("a",), run_args=(["b", "cde"],), runs=2)
    np.testing.assert_allclose(result.x[:, 0], [2, 4], atol=0.2)


def test_a_host_objective_works_under_jit():
    fun = je.host(lambda x, c: math.fabs(x[0] - c))
    traced = jax.jit(lambda c: search(fun, args=(c,), runs=2))(1.5)
    assert_same_bits(traced.x, search(fun, args=(np.float32(1.5),), runs=2).x)


def test_a_host_objective_must_return_numbers():
    with pytest.raises(TypeError, match="fun gave None"):
        search(je.host(lambda x: None))


def test_ask_and_tell_replay_minimize():
    optimizer = je.Optimizer(je.GA(population=20), BOX, key=0, max_evals=207, run=2)
    while not optimizer.done:
        optimizer.tell([math.fsum(x) for x in optimizer.ask()])
    assert_same_bits(optimizer.result, search(je.host(math.fsum), runs=range(2, 3)).best())
    with pytest.raises(RuntimeError, match="ended"):
        optimizer.ask()


@pytest.mark.parametrize("told", [[[np.nan, 2, np.inf, 1]], [[3, 2], [1, 4]]])
def test_the_best_value_keeps_its_own_point(told):
    optimizer = je.Optimizer(je.GA(population=len(told[0])), BOX, key=0)
    for values in told:
        points = optimizer.ask()
        optimizer.tell(values)
    assert (optimizer.result.fun, optimizer.result.status) == (1, je.Status.RUNNING)
    np.testing.assert_array_equal(optimizer.result.x, points[values.index(1)])


def test_a_bad_tell_loses_nothing():
    optimizer = je.Optimizer(je.GA(population=2), BOX, key=0, maximize=True)
    with pytest.raises(RuntimeError, match="ask"):
        optimizer.tell([1, 2])
    points = optimizer.ask()
    for bad in [1, 2, 3], ["a", "b"], [[1, 2], [3, 4]], 1:
        with pytest.raises((ValueError, TypeError)):
            optimizer.tell(bad)
    np.testing.assert_array_equal(optimizer.ask(), points)
    optimizer.tell([1, 2])
    assert (optimizer.result.fun, optimizer.result.evals) == (2, 2)


def test_an_odd_value_in_mid_step_is_read_with_care_and_evaluated_once(layout):
    def search(dressed):
        seen = []

        def fun(x):
            seen.append(x)
            return dressed(float(np.sum(x**2)), len(seen))

        call = {"key": 0, "runs": 2, "max_evals": 120, "algorithm": je.GA(population=6)}
        return je.minimize(je.host(fun), je.Box(-1, 1, shape=2), **call), np.array(seen)

    plain, points = search(lambda value, count: value)
    other, others = search(lambda value, count: np.array(value) if count % 7 == 0 else value)
    assert len(points) == 240
    np.testing.assert_array_equal(other.x, plain.x)
    np.testing.assert_array_equal(others, points)
    with pytest.warns(UserWarning, match="all infinite in float32"):
        search(lambda value, count: -1e300 if count == 99 else value)
    with pytest.raises(TypeError, match="gave None"):
        search(lambda value, count: None if count == 99 else value)
