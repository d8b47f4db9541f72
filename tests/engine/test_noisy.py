"""Objectives whose values are random."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevo as je
from jaxevo._core.noise import Noise
from jaxevo.algorithms import Batch
from jaxevo.algorithms.cma.uncertainty import rank_changes
from jaxevo.engine.plan.origin import Origin
from jaxevo.engine.plan.setup import Setup
from jaxevo.engine.run import sign_test, tally
from jaxevo.engine.run.values import Values
from tests.helpers import assert_same_bits, interrupted, keys, row

CENTRE = np.float32(np.linspace(-4, 3, 10))
SCALES = np.float32(np.geomspace(1, 10, 10))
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


def loss_on_a_minibatch(x, key):
    """Of a linear model, on eight fresh examples. Its mean is `true_value` plus 1."""
    examples = jax.random.normal(key, (8, 11))
    return jnp.mean((jnp.sum(examples[:, :10] * (x - CENTRE), axis=1) - examples[:, 10]) ** 2)


@pytest.mark.alternating
def test_the_default_averages_over_common_luck_that_moves_the_optimum(layout):
    """A population that grows ends above 1 here, at the optimum of its last few minibatches."""
    fun = je.noisy(loss_on_a_minibatch, common=True)
    result = je.minimize(fun, BOX, key=0, runs=8, max_evals=20_000)
    assert np.median(true_value(result.x)) < 0.1


@pytest.mark.parametrize(("first_format", "growth"), [(2, 32), (3, 1)])
def test_a_checkpoint_with_common_noise_keeps_the_default_that_began_it(first_format, growth):
    call = {"algorithm": None, "key": 0, "target": None, "x0": None, "maximize": False}
    origin = Origin("CMAES", 1000, None, first_format)
    setup = Setup(space=BOX, max_evals=1000, history=0, noise=Noise.COMMON, origin=origin, **call)
    assert setup.task().algorithm.max_growth == growth


def in_proportion_or_wild(x, key, is_wild):
    """An ellipsoid times log-normal noise; or with Cauchy's added to a fifth of its values."""
    value, (first, second) = jnp.sum((SCALES * (x - CENTRE)) ** 2), jax.random.split(key)
    wild = jnp.where(jax.random.uniform(first) < 0.2, jax.random.cauchy(second), 0)
    return jnp.where(is_wild, value + wild, value * jnp.exp(jax.random.normal(first)))


def test_the_population_grows_where_noise_upsets_the_ranks_and_not_for_outliers(layout):
    def found(is_wild):
        call = {"key": 0, "runs": 7, "max_evals": 12_000, "args": (is_wild,)}
        result = je.minimize(je.noisy(in_proportion_or_wild), BOX, **call)
        history = result.history
        early = np.asarray(history.diagnostics["population"])[
            (history.evals > 800) & (history.evals < 2500)
        ]
        return np.median(early), np.median(np.sum((SCALES * (result.x - CENTRE)) ** 2, axis=1))

    population, error = found(False)
    assert population >= 30
    assert error < 0.1
    population, error = found(True)
    assert population == 10
    assert error < 1e-8


def test_rank_changes_agree_with_scipy():
    first, second = np.float32(np.random.default_rng(0).normal(size=(2, 9)))
    together, alone = rank_changes(first, second)
    before = stats.rankdata(first)
    np.testing.assert_array_equal(together, 2 * np.abs(stats.rankdata(second) - before))
    after = np.diag(stats.rankdata(np.where(np.eye(9), second, first), axis=1))
    np.testing.assert_array_equal(alone, 2 * np.abs(after - before))


def test_signs_see_past_a_wild_value_and_leave_out_failures():
    whose = np.array([2, 1, 0] * 4)
    fun = np.float32([1, 3, 2, 1, 3, -1e9, 1, np.nan, 2, 1, 3, 0])
    batch = Batch(None, np.nan_to_num(fun, nan=np.inf), np.arange(12) < 11, None, Values(fun, None))
    wins, losses = sign_test.with_batch(sign_test.empty(), batch, whose)
    assert (wins.tolist(), losses.tolist()) == ([1, 0, 3], [2, 2, 0])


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


def coin_or_normal(x, key, best, is_coin, scale):
    """Its greatest mean is `best` times `scale`."""
    mean = best * (1 - jnp.sum(x**2) / 8)
    coin, normal = jax.random.uniform(key) < mean, mean + jax.random.normal(key) / 2
    return scale * jnp.where(is_coin, coin, normal)


def rated(best, is_coin, scale=1.0, **more):
    """400 runs, and the true means of their points."""
    call = {"key": 1, "runs": 400, "max_evals": 3000, "args": (best, is_coin, scale)} | more
    result = je.maximize(je.noisy(coin_or_normal), je.Box(-2, 2, shape=2), algorithm=GA, **call)
    return result, scale * best * (1 - np.sum(np.asarray(result.x) ** 2, axis=1) / 8)


@pytest.mark.alternating
@pytest.mark.parametrize(
    ("best", "is_coin", "target"),
    [
        (0.6, True, 0.9),
        (0.6, True, 0.601),
        (0.97, True, 0.99),
        (0.97, True, 1),
        (1.0, False, 1.001),
    ],
)
def test_few_runs_claim_a_target_that_is_out_of_reach(best, is_coin, target, layout):
    for budget in 100, 3000:
        result, _ = rated(best, is_coin, target=target, max_evals=budget)
        assert np.mean(result.status == je.Status.TARGET_REACHED) < 0.03


@pytest.mark.parametrize("is_coin", [False, True])
def test_one_within_reach_is_claimed_and_the_mean_is_still_fair(is_coin):
    result, truth = rated(0.9, is_coin, target=0.6)
    is_claimed = result.status == je.Status.TARGET_REACHED
    assert np.mean(is_claimed) > 0.9
    assert np.mean(truth[is_claimed] < 0.6) < 0.02
    assert np.all(result.fun[is_claimed] >= 0.6)
    assert abs(np.mean(result.fun - truth)) < 0.3 * np.mean(result.standard_error)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e35])
def test_the_error_is_calibrated_at_any_scale(scale, layout):
    result, truth = rated(1.0, False, scale)
    assert stats.kstest((result.fun - truth) / result.standard_error, "norm").pvalue > 1e-3


@pytest.mark.parametrize("budget", [200, 3000])
def test_with_one_key_for_each_step_the_error_is_honest_or_nan(budget):
    own = je.AskTell(GA, je.Box(-2, 2, shape=2), max_evals=budget, noisy=True)

    def values(x, key):
        return jnp.sum(x**2, axis=1) + 10 * jax.random.normal(key)

    def step(state, key):
        return own.tell(state, values(own.ask(state)[0], key)), None

    def run(key):
        state = own.init(key, x := own.first(key), values(x, key))
        return own.result(jax.lax.scan(step, state, jax.random.split(key, 400))[0])

    result = jax.vmap(run)(keys(200))
    assert np.all(result.evals == budget)
    off = np.abs(result.fun - jnp.sum(result.x**2, axis=1))
    assert np.isnan(result.standard_error).all() == (budget == 200)
    assert np.mean(off > 2.3 * result.standard_error) < 0.1  # 5% for Student's t of nine steps


def test_a_tally_agrees_with_numpy():
    rng, found = np.random.default_rng(0), tally.empty((), np.float32)
    fun, masks = np.float32(1000 + rng.normal(size=(9, 7))), rng.random((9, 7)) < 0.7
    for values, mask in zip(fun, masks, strict=True):
        found = tally.with_values(found, Values(values, None), mask, 1)
    assert (found.mean, found.worst) == (pytest.approx(fun[masks].mean()), fun[masks].max())
    assert tally.error_of(found, 0.0) == pytest.approx(stats.sem(fun[masks]), rel=1e-3)


def test_the_best_of_several_noisy_runs_comes_with_a_warning():
    result, _ = rated(1.0, False)
    with pytest.warns(UserWarning, match="400 noisy runs.*afresh"):
        assert result.best().fun == result.fun.max()
    assert "partly luck" in str(result)
