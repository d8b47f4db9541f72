"""Three papers' algorithms against plain NumPy versions, and their operators' distributions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevo as je
from benchmarks import numpy_versions
from jaxevo import ops
from jaxevo.algorithms import Batch
from jaxevo.ops._common import Population
from jaxevo.ops.crossover.combined import winning_brood
from tests.helpers import assert_counts, assert_follows, assert_share, sphere
from tests.ops.test_distributions import assert_bga_sizes


def solve(problem, algorithm, evals, runs=100, **more):
    return je.minimize(
        problem.fun, problem.space, key=0, algorithm=algorithm, max_evals=evals, runs=runs, **more
    )


def assert_alike(ours, theirs):
    assert stats.mannwhitneyu(np.ravel(ours), np.ravel(theirs)).pvalue > 1e-3


@pytest.mark.parametrize(("label_bits", "variant"), [(3, "E1"), (2, "E2")])
@pytest.mark.alternating
def test_mcpc_behaves_as_a_plain_numpy_version(label_bits, variant, layout):
    settings, record = {"label_bits": label_bits, "variant": variant}, []
    result = solve(je.problems.schwefel(5), je.MCPC(population=200, **settings), 200 * 31)
    _, best = numpy_versions.mcpc(0, 100, 30, size=200, record=record, **settings)
    assert_alike(result.fun, best)
    assert_alike(result.history.diagnostics["crossovers_per_couple"][:, -1], record[-1])
    assert layout == "side_by_side" or not result.padding.any()


@pytest.mark.parametrize(("crossovers", "couples"), [(1, 12), (5, 3), (100, 1)])
def test_a_fixed_count_selects_only_the_couples_that_it_needs(
    crossovers, couples, quick_compile, layout
):
    algorithm = je.MCPC(population=24, crossovers_per_couple=crossovers)
    found = solve(je.problems.onemax(32), algorithm, 24 * 11, None).history.diagnostics
    assert (found["selections"][-1], found["crossovers_per_couple"][-1]) == (
        20 * couples,
        12 / couples,
    )


def test_wide_labels_and_a_genome_of_one_bit(quick_compile, layout):
    result = solve(je.problems.onemax(1), je.MCPC(population=7, label_bits=30), 70, 4)
    assert result.fun.tolist() == [-1] * 4
    assert np.all(result.history.diagnostics["label"][:, 0] > 2**26)


@pytest.mark.parametrize("rate", [None, 0.5])
def test_integer_and_decimal_steps_are_uniform_up_to_their_part(rate, quick_compile, layout):
    x, space = jnp.full((20_000, 2), -3.04), je.Box(-5.5, 5, shape=2)
    steps = np.rint(ops.integer_mutation(0, x, space, rate, precision=2) - x).astype(int)
    assert_counts(steps + 3, [0, 1, 1, 7, 1, 1, 1])  # -3 would leave the space
    steps = np.rint(100 * (ops.decimal_mutation(0, x, space, rate, precision=2) - x)).astype(int)
    assert_counts(steps + 4, [1, 1, 1, 1, 8, 1, 1, 1, 1])
    assert np.all(np.count_nonzero(steps, axis=1) == 1) == (rate is None)


def test_a_zero_part_moves_nothing(quick_compile):
    x, space = jnp.array([[0.5], [-0.999999], [2.0]]), je.Box([-5], [5])
    assert np.all(ops.integer_mutation(0, x, space)[:2] == x[:2])
    assert ops.decimal_mutation(0, x, space)[2] == 2


def test_imdm_behaves_as_a_plain_numpy_version_and_stays_on_its_grid(layout):
    result = solve(je.problems.rastrigin(10), je.IMDM(), 400, 300)
    assert_alike(result.fun, numpy_versions.imdm(0, 300, 400)[1])
    np.testing.assert_array_equal(result.x, np.float32(np.round(np.float64(result.x), 6)))


def test_imdm_stalls_instead_of_looping_when_nothing_can_move(quick_compile):
    algorithm = je.IMDM(operators="imdm", precision=0)
    result = je.minimize(sphere, je.Box(-0.4, 0.4), key=0, algorithm=algorithm, max_evals=100)
    assert (result.status, result.evals) == (je.Status.STALLED, 9)


def test_a_precision_that_the_dtype_cannot_hold_is_refused():
    with pytest.raises(ValueError, match=r"precision=6.*float32.*600.*precision=4 or float64"):
        solve(je.problems.griewank(2), je.IMDM(), 100)
    with pytest.raises(ValueError, match="precision=9"):
        ops.decimal_mutation(0, jnp.ones(1), je.Box([0], [1]), precision=9)


def test_line_crossovers_follow_their_formulas(x64, quick_compile, layout):
    a, b = jnp.tile(jnp.array([3.0, 4.0]), (8000, 1)), jnp.zeros((8000, 2))
    c, d = ops.heuristic_crossover(0, a, b)
    np.testing.assert_allclose([c[0], d[0]], [[3.6, 4.8], [-0.6, -0.8]])
    c, d = ops.arithmetic_crossover(0, a, b)
    assert_follows(c[:, 0], stats.uniform(0, 3).cdf)
    np.testing.assert_allclose([c[:, 0] / 3, c[:, 1] + d[:, 1]], [c[:, 1] / 4, a[:, 1]])
    for child in ops.linear_bga(0, a, b, je.Box(-100, 100, shape=2), scale=0.005):
        steps = np.asarray((child - a) / jnp.array([0.6, 0.8]))
        np.testing.assert_allclose(steps[:, 0], steps[:, 1], atol=1e-12)
        assert_bga_sizes(abs(steps[:, 0]))
        assert_share(steps[abs(steps[:, 0]) > 1e-9, 0] > 0, 0.9)


@pytest.mark.alternating
def test_cco_behaves_as_a_plain_numpy_version(layout):
    result, record = solve(je.problems.rastrigin(10), je.CCO(), 100 + 400 * 12, history=200), []
    assert_alike(result.fun, numpy_versions.cco(0, 100, 12, record=record)[1])
    found = result.history.diagnostics
    for index in range(4):
        assert_alike(found["wins"][:, -1, index], np.sum(np.array(record) == index, axis=0))
    assert np.all(found["wins"][:, -1].sum(axis=1) == 12)
    assert np.all(found["winner"][:, 0] == -1)


def test_cco_takes_any_crossovers_and_can_keep_the_best_childs_brood(quick_compile):
    scaled = lambda key, a, b, space, by: (by * a, by * b)  # noqa: E731
    crossovers = [partial(scaled, by=1.1), partial(scaled, by=0.1), partial(scaled, by=0.9)]
    algorithm = je.CCO(
        population=5,
        crossovers=crossovers,
        criterion="best_child",
        crossover_rate=1,
        mutation_rate=0,
    )
    result = solve(je.problems.sphere(3), algorithm, 5 + 15 * 4, None)
    assert result.history.diagnostics["wins"][-1].tolist() == [0, 4, 0]


def test_the_ga_takes_these_operators(quick_compile):
    algorithm = je.GA(
        selection=ops.roulette, crossover=ops.linear_bga, mutation=ops.decimal_mutation
    )
    assert solve(je.problems.sphere(3), algorithm, 5000, None).fun < 1e-3


def test_comu_with_a_gray_code_flips_its_bits_and_evaluates_no_copy(quick_compile, layout):
    settings = {"operators": "comu", "code": "gray", "evaluate_copies": False, "precision": 0}
    algorithm = je.IMDM(population=4000, crossover_rate=0, mutation_rate=0.1, **settings)
    genes, x = je.Box([-3], [12]).genes, jnp.full((4000, 1), 2.0)  # level 5, whose code is 0111
    state = algorithm.init(0, genes, Batch(x, jnp.zeros(4000), jnp.ones(4000, bool)))
    children, mask, _ = jax.jit(algorithm.ask)(jax.random.key(0), genes, state)
    np.testing.assert_array_equal(mask, children[:, 0] != 2)
    flipped = np.bitwise_count((np.arange(16) ^ np.arange(16) >> 1) ^ 0b0111)
    assert_counts(np.int32(children[:, 0] + 3), 0.1**flipped * 0.9 ** (4.0 - flipped))


def test_gray_codes_that_are_spread_over_the_range_return_to_their_grid_points(quick_compile):
    algorithm = je.IMDM(
        operators="comu", code="gray", precision=2, crossover_rate=0, mutation_rate=0
    )
    genes = je.Box([-5.12, 0, 1], [5.12, 0.7, 1]).genes
    x = jnp.tile(jnp.array([5.12, 0.33, 1]), (9, 1))
    state = algorithm.init(0, genes, Batch(x, jnp.zeros(9), jnp.ones(9, bool)))
    np.testing.assert_array_equal(jax.jit(algorithm.ask)(jax.random.key(0), genes, state)[0], x)


@pytest.mark.parametrize("offset", [0.0, -1.5, -9.0, 40.0])
def test_the_printed_criterion_is_equation_15(offset, quick_compile, layout):
    rng = np.random.default_rng(0)
    cost = rng.uniform(0, 3, (20, 4, 6)) + offset
    best, worst = cost.min(axis=2), cost.max(axis=2)
    members, couples = Population(jnp.eye(6), jnp.zeros(6)), jnp.arange(6).reshape(2, 3)
    same_spread = lambda cost: Population(jnp.stack([members.x] * 4), cost)  # noqa: E731
    kept = lambda cost: winning_brood("printed", members, couples, same_spread(cost), jnp.int32(5))  # noqa: E731
    expected = np.argmin(2**0.5 * best / np.sqrt(best**2 + worst**2), axis=1)
    np.testing.assert_array_equal(jax.jit(jax.vmap(kept))(cost), expected)


@pytest.mark.parametrize("name", ["from_least", "paper"])
def test_the_default_criterion_is_equation_15_from_the_least_value(name, quick_compile, layout):
    cost = np.random.default_rng(0).uniform(0, 3, (20, 4, 6))
    members, couples = Population(jnp.eye(6), jnp.zeros(6)), jnp.arange(6).reshape(2, 3)

    def kept(criterion, members, cost):
        broods = Population(jnp.stack([members.x] * 4), cost)
        return winning_brood(criterion, members, couples, broods, jnp.int32(5))

    raised = members._replace(cost=members.cost + 40)
    found = jax.jit(jax.vmap(lambda c: (kept(name, raised, c + 40), kept("printed", members, c))))
    np.testing.assert_array_equal(*found(cost))
    assert je.CCO(criterion=name).criterion == name


def test_mcpc_says_that_a_real_crossover_does_not_suit_its_bits():
    with pytest.raises(TypeError, match=r"strings of bits.*one_point"):
        solve(je.problems.sphere(2), je.MCPC(population=8, crossover=ops.sbx), 80)
