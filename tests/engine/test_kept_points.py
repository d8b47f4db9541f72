"""`keep_points`: every counted evaluation, in order."""

import functools

import jax
import numpy as np
import pytest

import jaxevo as je
from tests.helpers import assert_same_bits

BOX = je.Box(-2, 2, shape=2)
GA = {
    "key": 0,
    "algorithm": je.GA(population=8),
    "max_evals": 100,
    "history": 2,
    "keep_points": True,
}


def value(x):
    return abs(x[..., 0]) + abs(x[..., 1])


def assert_holds(result, calls):
    """The `calls` of one run, and then nothing."""
    count, points = len(calls), result.points
    assert result.evals == count
    np.testing.assert_array_equal(points.x[:count], calls)
    np.testing.assert_array_equal(points.fun[:count], value(np.array(calls)))
    assert all(np.isnan(leaf[count:]).all() for leaf in jax.tree.leaves(points))


def logging(calls):
    def fun(x, *_):
        calls.append(x)
        return value(x)

    return je.host(fun)


@pytest.mark.alternating
def test_the_points_are_the_calls_and_a_jax_objective_has_the_same(layout):
    calls = []
    result = je.minimize(logging(calls), BOX, target=0.2, **GA)
    assert len(calls) < len(result.points.fun) == 100
    assert_holds(result, calls)
    traced = jax.jit(lambda: je.minimize(value, BOX, target=0.2, **GA))()
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, atol=1e-5), traced.points, result.points
    )


@pytest.mark.halved
def test_slots_that_were_not_asked_for_are_left_out(layout):
    calls = []
    call = GA | {"algorithm": je.SQP(), "max_evals": 41}
    assert_holds(je.minimize(logging(calls), BOX, **call), calls)


@pytest.mark.thorough  # the generated combinations have such cases
def test_the_evaluations_of_a_noisy_runs_audits_are_among_them():
    calls = []
    assert_holds(je.minimize(je.noisy(logging(calls)), BOX, **GA), calls)


@pytest.mark.parametrize("fails_at", [3, 21])
def test_they_outlive_an_error_in_the_middle_of_a_step_and_a_larger_budget(fails_at, tmp_path):
    calls, limit = [], [fails_at]

    def fun(x):
        if len(calls) in limit:
            raise OSError(limit.pop())
        calls.append(x)
        return value(x)

    search = functools.partial(je.minimize, je.host(fun), BOX, checkpoint=tmp_path / "state")
    with pytest.raises(OSError) as error:
        search(**GA | {"max_evals": 48})
    assert_holds(error.value.result, calls)
    assert_holds(search(**GA | {"max_evals": 48}), calls)
    assert_holds(search(**GA), calls)
    assert_holds(je.load(tmp_path / "state"), calls)
    with pytest.raises(ValueError, match="keep_points"):
        search(**GA | {"keep_points": False})


@pytest.mark.alternating
def test_a_larger_budget_adds_rows_and_keeping_points_changes_no_result(layout, tmp_path):
    search = functools.partial(je.minimize, value, BOX, runs=4, target=0.2)
    first = search(checkpoint=tmp_path / "state", **GA | {"max_evals": 48})
    assert len(set(first.status.tolist())) == 2
    result = search(checkpoint=tmp_path / "state", **GA)
    assert_same_bits(jax.tree.map(lambda leaf: leaf[:, :48], result.points), first.points)
    np.testing.assert_array_equal(np.isfinite(result.points.fun).sum(axis=1), result.evals)
    np.testing.assert_array_equal(np.nanmin(result.points.fun, axis=1), result.fun)
    np.testing.assert_array_equal(result.x, search(**GA | {"keep_points": False}).x)


def test_options_come_back_as_themselves_with_the_first_as_the_filler(tmp_path):
    calls, space = [], je.Mixed({"name": je.Choice(["a", "b", "c"]), "n": je.Choice(5)})

    def fun(x):
        calls.append(x)
        return float(len(calls) < 10)

    result = je.minimize(je.host(fun), space, target=0.0, **GA)
    result.save(tmp_path / "result")
    for x in result.points.x, je.load(tmp_path / "result").points.x:
        rest = 100 - len(calls)
        assert list(x["name"]) == [each["name"] for each in calls] + ["a"] * rest
        assert list(x["n"]) == [each["n"] for each in calls] + [0] * rest


def test_points_that_would_not_fit_are_refused_with_the_estimate():
    calls, space = [], je.Box(0, 1, shape=998)
    with pytest.raises(ValueError, match=r"keep_points=True.*1,000,000,000 points.*4,000.0 GB"):
        je.minimize(logging(calls), space, runs=10, **GA | {"max_evals": 10**8})
    assert not calls
