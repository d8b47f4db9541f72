"""Objectives whose values are random."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevo as je
from tests.helpers import assert_same_bits, interrupted, row

CENTRE = np.float32(np.linspace(-4, 3, 10))
BOX, GA = je.Box(-5, 5, shape=10), je.GA(population=20)


def true_value(x):
    return jnp.sum((x - CENTRE) ** 2, axis=-1)


def with_noise(x, key):
    return true_value(x) + jax.random.normal(key)


search = partial(je.minimize, je.noisy(with_noise), BOX, key=0, max_evals=20_000)


def test_the_default_finds_the_least_mean_and_measures_it_without_bias(layout):
    result = search(runs=48 if layout == "in_turn" else 16)
    assert np.median(true_value(result.x)) < 0.1
    assert np.all(result.evals == 20_000)
    errors = (result.fun - true_value(result.x)) / result.standard_error
    assert stats.kstest(errors, "norm").pvalue > 0.01
    assert_same_bits(search(runs=range(5, 6)), row(result, slice(5, 6)))


def test_a_target_is_not_reached_by_luck():
    result = search(runs=48, target=0.5)
    assert np.all(result.status == je.Status.TARGET_REACHED)
    assert np.mean(true_value(result.x) <= 0.5) > 0.8


def test_it_resumes_goes_on_and_is_saved(tmp_path):
    call = partial(search, runs=3, max_evals=2000, checkpoint=tmp_path / "a")
    interrupted(call, notes=30)
    assert_same_bits(first := call(), call(checkpoint=None))
    later = call(max_evals=8000)
    assert np.all((later.evals == 8000) & (later.standard_error < first.standard_error))
    assert_same_bits(je.load(tmp_path / "a"), jax.device_get(later))


@pytest.mark.parametrize("common", [False, True])
def test_each_evaluation_or_generation_has_a_generator_of_its_own(common, layout):
    draws = []

    def fun(x, rng, shift):
        draws.append(rng.random())
        return np.sum((x - shift) ** 2) + draws[-1]

    call = {"key": 0, "max_evals": 200, "algorithm": GA, "args": (1.0,)}
    result = je.minimize(je.noisy(je.host(fun), common=common), BOX, **call)
    assert len(draws) == result.evals == 200
    assert (len(set(draws[:20])), len(set(draws[-16:]))) == (1 if common else 20, 16)
    assert draws[0] != draws[20]
    assert result.fun == pytest.approx(np.sum((result.x - 1) ** 2) + np.mean(draws[-20:]))


def test_an_optimizer_takes_noisy_values():
    optimizer = je.Optimizer(None, je.Box(-5, 5, shape=2), key=0, max_evals=2000, noisy=True)
    rng = np.random.default_rng(0)
    while not optimizer.done:
        optimizer.tell(np.sum((x := optimizer.ask()) ** 2, axis=1) + rng.normal(size=len(x)))
    result = optimizer.result
    assert abs(result.fun - np.sum(result.x**2)) < 3 * result.standard_error < 0.5


def test_what_noise_would_mislead_is_refused():
    fun, call = je.noisy(with_noise), {"key": 0, "max_evals": 900}
    for message, work in {
        "one value": partial(je.minimize, je.noisy(lambda x, key: x), BOX),
        "gradients": partial(search, algorithm=je.Polished()),
        "constraints cannot be noisy": partial(search, constraints=fun),
        "noisy objective; average": partial(je.argmin, fun, BOX),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            work(**call)
    with pytest.raises(ValueError, match="at least 25"):
        search(algorithm=GA, max_evals=22)
