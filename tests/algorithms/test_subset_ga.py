"""The default on `Bits`, against NumPy, dynamic programming and a climber that exchanges."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevo as je
from benchmarks import subsets
from jaxevo._core.cost import infeasible_cost
from jaxevo._core.noise import Noise
from jaxevo.algorithms.default import default_algorithm
from jaxevo.ops.subsets import exchanged
from jaxevo.ops.survival.boundary import across_boundary
from tests.helpers import assert_same_bits, interrupted

N, RUNS = 100, 4
LIMIT, DEATH, EXACTLY = range(3)


def selection(x, values, places, weights, capacity, form):
    """Every kind of problem as data, so that they share a program."""
    value, excess = jnp.sum(x * values) - jnp.sum(x * places) ** 2, jnp.sum(x * weights) - capacity
    value = jnp.where((form == DEATH) & (excess > 0), jnp.nan, value)
    return je.Constrained(value, jnp.where(form == EXACTLY, abs(excess), excess))


def knapsacks(kind, share, form):
    rng = np.random.default_rng(1)
    instances = [subsets.knapsack(rng, kind, share) for _ in range(RUNS)]
    rows = [(values, np.zeros(N), *limit, form) for values, *limit in instances]
    return rows, np.array([subsets.knapsack_optimum(*each) for each in instances])


def search(rows, **changes):
    data = tuple(np.float32(column) for column in zip(*rows, strict=True))
    call = {"key": 0, "max_evals": 20_000, "runs": RUNS, "run_args": data}
    return je.maximize(selection, je.Bits(N), **call | changes)


def test_knapsacks_come_near_their_optimum(layout):
    for problem in ("weakly correlated", 0.5, LIMIT), ("uncorrelated", 0.05, DEATH):
        rows, optima = knapsacks(*problem)
        result = search(rows)
        assert result.algorithm == "Restarts(SubsetGA)"
        assert np.all(result.fun <= optima)
        assert np.mean(1 - result.fun / optima) < 0.002


def test_k_of_n_reaches_the_value_of_a_climber():
    """The sum of the squared distances between 10 places on a line."""
    rng = np.random.default_rng(1)
    lines = rng.normal(size=(RUNS, N))
    result = search([(10 * line**2, line, np.ones(N), 10, EXACTLY) for line in lines])
    climbed = [subsets.climbed(rng, (line[:, None] - line[None]) ** 2, 20_000) for line in lines]
    assert result.x.sum(axis=1).tolist() == [10] * RUNS
    assert np.all(result.fun >= np.array(climbed) * (1 - 1e-5))


def test_a_resumed_search_has_the_bits_of_an_unbroken_one(tmp_path):
    call = functools.partial(search, knapsacks("uncorrelated", 0.5, LIMIT)[0])
    interrupted(lambda: call(checkpoint=tmp_path / "state"))
    assert je.Status.RUNNING in je.load(tmp_path / "state").status
    assert_same_bits(call(checkpoint=tmp_path / "state"), call())


def test_an_exchange_is_uniform_over_the_allowed_pairs(layout, quick_compile):
    space, ones, zeros, rows = je.Bits(70), [0, 31, 32, 69], [1, 63, 64], 1200
    x, allowed = np.isin(np.arange(70), [*ones, 5, 40]), np.isin(np.arange(70), ones + zeros)
    words = (space.pack(np.tile(each, (2 * rows, 1))) for each in (x, allowed))
    draws, most = je.random.bits(0, (4 * rows,)), np.repeat(np.int32([1, 9]), rows)
    after = space.unpack(jax.jit(exchanged)(draws, *words, most))
    changes = np.asarray(after) - x
    assert not changes.sum(axis=1).any()
    assert not changes[:, ~allowed].any()
    assert abs(changes).sum(axis=1).tolist() == [2] * rows + [2 * len(zeros)] * rows
    pairs = [np.sum(changes[:rows, i] * changes[:rows, j] < 0) for i in ones for j in zeros]
    assert stats.chisquare(pairs).pvalue > 1e-3


def test_infeasible_points_survive_by_their_gain_for_each_unit_of_violation(quick_compile):
    cost = jnp.concatenate([jnp.float32([1, 2, 3]), infeasible_cost(jnp.float32([1, 2, 4]))])
    objective, ordered = jnp.float32([1, 2, 3, 5, 0, -6]), jax.jit(across_boundary)
    assert ordered(cost, objective, 2).tolist() == [0, 1, 5, 4, 2, 3]
    assert ordered(cost, objective, 4).tolist() == [0, 1, 2, 3, 4, 5]


def test_noise_bit_codes_and_old_checkpoints_keep_ga():
    coded = je.BitCoded(je.Box(0, 1, shape=2))
    cases = (je.Bits(9), Noise.INDEPENDENT, None), (je.Bits(9), None, "GA"), (coded, None, None)
    for space, noise, resumed in cases:
        assert default_algorithm(space, 5000, 0, 1, noise, 1, resumed).name == "GA"


@pytest.mark.thorough
def test_a_host_objective_is_seldom_asked_twice(x64):
    target, seen = np.arange(30) % 2, []
    fun = je.host(lambda x: seen.append(tuple(x)) or np.sum(x != target))
    result = je.minimize(fun, je.Bits(30), key=0, max_evals=800)
    assert (result.fun, result.fun.dtype, len(seen)) == (0, np.float64, 800)
    assert len(set(seen)) > 0.95 * len(seen)


@pytest.mark.thorough
def test_ask_and_tell_keep_an_added_string(quick_compile):
    optimizer, needle = je.Optimizer(None, je.Bits(33), key=0, max_evals=900), np.arange(33) % 2
    optimizer.tell(np.ones(len(optimizer.ask())))
    optimizer.add(needle[None], [0.0])
    distances = []
    while not optimizer.done:
        distances.append(np.sum(optimizer.ask() != needle, axis=1))
        optimizer.tell(np.minimum(distances[-1], 1.0))
    assert (optimizer.result.evals, optimizer.result.fun) == (900, 0)
    assert np.median(distances[-1]) < 7  # a random string is 16 away
