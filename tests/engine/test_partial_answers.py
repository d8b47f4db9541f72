"""Values that come in batches, in any order, or for points that were never asked."""

import gc
from functools import partial

import numpy as np
import pytest

import jaxevo as je
from tests.helpers import assert_same_bits

BOX, GA = je.Box(-5, 5, shape=3), je.GA(population=20)
optimizer = partial(je.Optimizer, GA, BOX, key=0, max_evals=100, history=5)


def values_at(x):
    return np.sum(np.abs(x), axis=-1)


def finish(search):
    while not search.done:
        search.tell(values_at(search.ask()[search.pending]), rows=search.pending)
    return search.result


def test_a_batched_objective_gets_one_call_a_step_with_each_points_own_data(layout):
    sizes = []

    def fun(x, scale, shift):
        sizes.append(len(x))
        return scale * values_at(x - shift[:, None])

    call = {"key": 0, "max_evals": 100, "algorithm": GA, "runs": 3, "args": (2.0,)}
    call |= {"run_args": (np.float32([0, 1, 2]),), "constraints": lambda x, *_: x[0]}
    result = je.minimize(je.host(fun, batched=True), BOX, **call)
    assert sizes == [60] * 5
    single = je.host(lambda x, scale, shift: scale * values_at(x - shift))
    assert_same_bits(result, je.minimize(single, BOX, **call))


@pytest.mark.parametrize("objectives", [1, 2])
def test_the_default_wastes_no_batch_to_count_the_objectives(objectives):
    sizes = []
    fun = je.host(lambda x: sizes.append(len(x)) or x[:, :objectives] ** 2, batched=True)
    assert je.minimize(fun, BOX, key=0, max_evals=400, runs=2).evals.sum() == sum(sizes) == 800


def test_a_wrong_number_of_values_gives_both_counts():
    with pytest.raises(ValueError, match=r"3 value\(s\) for 20 point"):
        je.minimize(je.host(sum, batched=True), BOX, key=0, max_evals=100, algorithm=GA)


def test_answers_in_any_order_and_across_a_checkpoint_change_nothing(layout, tmp_path):
    search, rng, told = optimizer(checkpoint=tmp_path / "a"), np.random.default_rng(0), []
    while not search.done:
        x = search.ask()
        first, some, rest = np.split(rng.permutation(20), [1, 8])
        search.tell(values_at(x[first[0]]), rows=first[0])
        search.tell(values_at(x[some]), rows=some)
        assert search.result.evals == len(told) + 8
        assert search.result.fun == min([*told, *values_at(x[[*first, *some]])])
        del search
        gc.collect(0)
        search = optimizer(checkpoint=tmp_path / "a")
        assert search.pending.tolist() == sorted(rest)
        search.tell(values_at(x[rest]), rows=rest)
        told += list(values_at(x))
    assert_same_bits(search.result, finish(optimizer()))


def test_mistakes_change_nothing():
    search = optimizer()
    search.tell(values_at(search.ask()[:2]), rows=[0, 1])
    for message, mistake in {
        "1 a second time": partial(search.tell, [0, 0], rows=[5, 1]),
        "5 a second time": partial(search.tell, [0, 0], rows=[5, 5]),
        "holds 20, but": partial(search.tell, [0, 0], rows=[5, 20]),
        "holds -1, but": partial(search.tell, [0], rows=[-1]),
        "whole number": partial(search.tell, [0], rows=[True]),
        "each of the 2 rows": partial(search.tell, [0], rows=[5, 6]),
        "optimizer.pending": partial(search.tell, np.zeros(20)),
        "always or never": partial(search.tell, [0], rows=[5], constraints=[0]),
        r"x has x\[2\] = 6": partial(search.add, [[0, 0, 0], [0, 0, 6]], [0, 0]),
        "each of the 2 points": partial(search.add, np.zeros((2, 3)), [0]),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            mistake()
    assert_same_bits(finish(search), finish(optimizer()))


def test_a_failed_evaluation_is_nan():
    search = optimizer()
    search.ask()
    search.tell([np.nan] * 19, rows=range(19))
    search.tell(3.0, rows=19)
    assert (search.result.fun, search.result.evals) == (3, 20)


@pytest.mark.parametrize("steps", [0, 2])
def test_added_points_count_at_once_and_guide_the_search(layout, steps, tmp_path):
    old = np.random.default_rng(0).uniform(-0.05, 0.05, (30, 3)).astype(np.float32)
    search = optimizer(checkpoint=tmp_path / "a", max_evals=200)
    for _ in range(steps):
        search.tell(values_at(search.ask()))
    search.add(old[1:], values_at(old[1:]))
    search.add(old[0], values_at(old[0]))
    search = optimizer(checkpoint=tmp_path / "a", max_evals=200)
    assert (search.result.fun, search.result.evals) == (values_at(old).min(), 20 * steps)
    result = finish(search)
    assert (result.evals, result.fun < values_at(old).min()) == (200, True)


def test_an_optimizer_stops_on_time():
    search = optimizer(stop=je.Stop(seconds=1e-9))
    result = finish(search)
    assert (result.status, result.evals) == (je.Status.STOPPED, 20)
