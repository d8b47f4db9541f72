"""`Permutation`, its operators against plain versions, and `Annealing` on it."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxevo as je
from jaxevo import ops
from tests.helpers import assert_counts

N = 6


def reversed_between(x, i, j):
    i, j = sorted((i, j))
    return x[:i] + x[i : j + 1][::-1] + x[j + 1 :]


def swapped(x, i, j):
    return [x[{i: j, j: i}.get(k, k)] for k in range(len(x))]


def inserted(x, i, j):
    rest = x[:i] + x[i + 1 :]
    return [*rest[:j], x[i], *rest[j:]]


def assert_drawn_from(rows, outcomes):
    """The rows are those `outcomes`, in their proportions."""
    kinds, weights = np.unique(outcomes, axis=0, return_counts=True)
    numbers = {tuple(kind): number for number, kind in enumerate(kinds)}
    assert_counts([numbers[tuple(row)] for row in np.asarray(rows)], weights)


def test_samples_and_mutations_have_the_distributions_of_plain_versions(layout):
    assert_drawn_from(je.Permutation(4).sample(0, 5000), list(itertools.permutations(range(4))))
    x = [3, 0, 5, 1, 4, 2]
    moves = {
        ops.inversion_mutation: reversed_between,
        ops.swap_mutation: swapped,
        ops.insertion_mutation: inserted,
    }
    for mutation, plain in moves.items():
        outcomes = [plain(x, *pair) for pair in itertools.permutations(range(N), 2)]
        found = jax.jit(mutation)(0, np.tile(x, (6000, 1)), None, 0.5 / N)
        assert_drawn_from(found, outcomes + [x] * len(outcomes))


def test_order_crossover_is_the_plain_one(layout):
    def plain(a, b, i, j):
        i, j = sorted((i, j))
        rest = [item for item in b[j + 1 :] + b[: j + 1] if item not in a[i : j + 1]]
        return rest[N - j - 1 :] + a[i : j + 1] + rest[: N - j - 1]

    a, b = [3, 0, 5, 1, 4, 2], [1, 2, 0, 4, 5, 3]
    children = jax.jit(ops.order_crossover)(0, *(np.tile(each, (4000, 1)) for each in (a, b)))
    for found, parents in zip(children, ((a, b), (b, a)), strict=True):
        assert_drawn_from(found, [plain(*parents, *cuts) for cuts in np.ndindex(N, N)])


def test_each_step_of_an_edge_crossover_follows_the_rule(layout):
    a, b = np.asarray(je.Permutation(12).sample(0, 200)).reshape(2, 100, 12)
    for child, *parents in zip(
        np.asarray(jax.jit(ops.edge_crossover)(0, a, b)[0]), a, b, strict=True
    ):
        near = [{p[i]: {p[i - 1], p[(i + 1) % 12]} for i in range(12)} for p in parents]
        left = set(range(12))
        assert (child[0], set(child)) == (parents[0][0], left)
        for item, following in itertools.pairwise(child):
            left.remove(item)
            ways = {
                k: len((near[0][k] | near[1][k]) & left)
                for k in (near[0][item] | near[1][item]) & left
            }
            fewest = {k for k, count in ways.items() if count == min(ways.values())}
            assert following in (near[0][item] & near[1][item] & left or fewest or left)


def test_the_default_solves_a_tour_and_an_assignment(layout):
    rng, n = np.random.default_rng(0), 20
    angles, costs = rng.permutation(n) * 2 * np.pi / n, np.float32(rng.integers(0, 50, (n, n)))
    lengths = np.float32(np.abs(np.subtract.outer(*[np.exp(1j * angles)] * 2)))

    def fun(order, table, is_tour):
        return jnp.sum(table[jnp.where(is_tour, jnp.roll(order, 1), jnp.arange(n)), order])

    call = partial(je.minimize, fun, je.Permutation(n), key=0, max_evals=30_000, runs=8)
    tours, assignments = call(args=(lengths, True)), call(args=(costs, False))
    assert (tours.algorithm, tours.x.dtype) == ("Annealing", np.int32)
    np.testing.assert_allclose(tours.fun, 2 * n * np.sin(np.pi / n), rtol=1e-5)
    assert np.median(assignments.fun) <= 1.1 * costs[linear_sum_assignment(costs)].sum()


def test_the_objective_sees_only_permutations_whatever_an_operator_returns(layout):
    def fun(order):
        assert sorted(order) == list(range(N))
        return np.abs(order - np.arange(N)).sum()

    ga = je.GA(population=10, mutation=lambda key, x, genes, rate: x // 2)
    assert (
        je.minimize(
            je.host(fun), je.Permutation(N), key=0, max_evals=50, algorithm=ga, x0=np.arange(N)
        ).fun
        == 0
    )


def test_mistakes_name_their_cause():
    call = partial(je.minimize, jnp.sum, key=0, max_evals=200)
    for message, given in {
        "no permutation: it lacks 1": {"x0": [0, 2, 2]},
        "use Annealing or GA": {"algorithm": je.SHADE()},
        "would break a permutation": {"algorithm": je.GA(crossover=ops.one_point)},
        "needs a Box": {"algorithm": je.GA(mutation=ops.gaussian_mutation)},
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call(je.Permutation(3), **given)
    with pytest.raises(TypeError, match="needs a Permutation"):
        call(je.Box(0, 1, shape=3), algorithm=je.GA(mutation=ops.swap_mutation))
