"""`NSGA3` and `MOEAD`, against plain versions and pymoo."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymoo.algorithms.moo.nsga3 import HyperplaneNormalization, associate_to_niches
from pymoo.problems import get_problem
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting
from scipy.spatial.distance import pdist

import jaxevo as je
from jaxevo.algorithms import Batch
from jaxevo.ops.survival.directions import lattice, neighbours, spread, unit_directions
from jaxevo.ops.survival.niches import gains_in_queue
from jaxevo.ops.survival.scale import Scale
from tests.helpers import unoptimised


@pytest.mark.parametrize(
    ("objectives", "count"), [(2, 7), (3, 91), (3, 100), (8, 5), (8, 128), (15, 40)]
)
def test_there_are_distinct_directions_for_any_population(objectives, count):
    weights = spread(objectives, count)
    assert weights.shape == (count, objectives)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert pdist(weights).min() > 0.02
    assert count != 91 or np.array_equal(weights, lattice(3, 12))


def test_the_dtlz_problems_are_pymoos():
    x = np.random.default_rng(0).uniform(0.3, 1, (20, 9)).astype(np.float32)
    for name in "dtlz3", "dtlz4":
        found = jax.vmap(getattr(je.problems, name)(9, objectives=5, scale=2).fun)(x)
        expected = get_problem(name, n_var=9, n_obj=5).evaluate(x) * 2.0 ** np.arange(5)
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


def one_generation(algorithm):
    """Costs near a scaled sphere, the rows that survive, and the costs on the algorithm's scale."""
    rng, genes = np.random.default_rng(1), je.Box(0, 99, shape=1).genes
    cost = np.abs(rng.normal(size=(56, 3)))
    cost[:3] = np.eye(3)
    cost *= (
        rng.uniform(1, 1.3, (56, 1)) / np.linalg.norm(cost, axis=1, keepdims=True) * [1, 10, 100]
    )
    x, mask = np.arange(56.0)[:, None], np.ones(28, bool)
    first, second = (
        Batch(jnp.asarray(x[own]), jnp.asarray(cost[own]), mask)
        for own in (slice(28), slice(28, None))
    )
    with unoptimised():
        before = jax.jit(algorithm.init)(0, genes, first)
        state = jax.jit(algorithm.tell)(0, genes, before, second)
    rows = [np.asarray(each.members.x[:, 0], int) for each in (before, state)]
    return cost, *rows, state.scale


def test_nsga3_scales_as_pymoo_does_and_gives_each_niche_its_nearest_point(layout):
    cost, _, kept, scale = one_generation(je.NSGA3(population=28, progress=0))
    fronts, peer = NonDominatedSorting().do(cost), HyperplaneNormalization(3)
    peer.update(cost, nds=fronts[0])
    np.testing.assert_allclose(scale.ideal + scale.extent, peer.nadir_point, rtol=1e-4)
    niche, distance, _ = associate_to_niches(
        cost, lattice(3, 6), peer.ideal_point, peer.nadir_point
    )
    assert len(set(kept)) == 28 < len(fronts[0]) and set(kept) <= set(fronts[0])
    for own in set(niche[fronts[0]]):
        assert min(fronts[0][niche[fronts[0]] == own], key=distance.__getitem__) in kept


def test_a_point_gains_only_over_those_before_it_in_its_niche():
    points = np.float32([[1, 5], [3, 2], [3, 2], [2, 4.5], [0, 9], [4, 8]])
    with unoptimised():
        gains = jax.jit(gains_in_queue)(list(points.T), np.int32([0, 0, 0, 0, 2, 2]))
    assert gains.tolist() == [np.inf, 3, 0, 0.5, np.inf, 1]


def test_the_scale_flattens_a_convex_front_and_leaves_a_concave_one(layout):
    flat, units = lattice(3, 6), np.array([1e-3, 1, 1e4])

    @jax.jit
    def learnt(cost):
        def step(scale, _):
            return scale.updated(cost, len(cost))

        scale, views = jax.lax.scan(step, Scale.unknown(cost), length=200)
        return scale, jnp.stack(views.points, axis=-1)[-1], views.ends[-1]

    for exponent in 4, 2, 0.5:
        scale, points, ends = learnt(np.float32(np.vstack([flat**exponent * units, [np.inf] * 3])))
        np.testing.assert_allclose(points[:-1], flat ** min(exponent, 1), atol=1e-3)
        np.testing.assert_allclose(scale.extent, units, rtol=1e-3)
        assert ends.tolist() == [*flat.argmax(axis=0), -1, -1, -1]
    # An inverted front meets no axis, and its corners are the least in each objective.
    assert learnt(np.float32(np.vstack([1 - flat, [np.inf] * 3])))[2][3:].tolist() == [27, 6, 0]
    assert learnt(np.full((29, 3), np.inf, np.float32))[2].tolist() == [-1] * 6


@pytest.mark.alternating
@pytest.mark.parametrize("kind", [je.NSGA3, je.MOEAD])
def test_a_scaled_convex_front_is_found_to_its_ends(layout, kind):
    dtlz, units = je.problems.dtlz2(12, objectives=3), np.float32([1, 10, 100])
    call = {"key": 0, "max_evals": 91 * 250, "algorithm": kind(population=91), "history": 0}
    result = je.maximize(
        lambda x: units * (1 - dtlz.fun(x) ** np.array([4, 4, 2])), dtlz.space, **call
    )
    assert np.all(np.ptp(result.front()[1], axis=0) > 0.98 * units)
    assert result.hypervolume(-0.1 * units) / np.prod(1.1 * units) > 0.96  # pymoo's NSGA-III: 0.958


@pytest.mark.alternating
@pytest.mark.parametrize("decomposition", ["pbi", "tchebycheff"])
def test_moead_gives_each_direction_its_best_bidder(layout, decomposition):
    cost, holders, kept, scale = one_generation(
        je.MOEAD(population=28, decomposition=decomposition)
    )
    points, units = (cost - scale.ideal) / np.asarray(scale.extent), unit_directions(3, 28)
    points, near = np.asarray(points), neighbours(3, 28, 3)
    along = points @ units.T
    scores = {
        "pbi": along + 5 * np.linalg.norm(points[:, None] - along[..., None] * units, axis=2),
        "tchebycheff": np.max(points[:, None] / np.maximum(units, 1e-4), axis=2),
    }[decomposition]
    for direction, holder in enumerate(holders):
        bidders = [
            holder,
            28 + direction,
            *(i for i in [*holders, *range(28, 56)] if direction in near[along[i].argmax()]),
        ]
        assert kept[direction] == min(bidders, key=lambda i: scores[i, direction])


@pytest.mark.alternating
@pytest.mark.parametrize("algorithm", [None, je.MOEAD()], ids=["default", "MOEAD"])
def test_five_scaled_objectives_reach_the_volume_of_the_lattice_and_keep_a_constraint(
    layout, algorithm
):
    dtlz = je.problems.dtlz2(14, objectives=5, scale=10)
    call = {"key": 0, "max_evals": 30_000, "algorithm": algorithm, "runs": 2, "history": 0}
    call |= {"constraints": lambda x, least: least - x[0], "run_args": (np.float32([0, 0.5]),)}
    result = je.minimize(lambda x, _: dtlz.fun(x), dtlz.space, **call)
    corner = 1.1 * dtlz.front.max(axis=0)
    assert result.algorithm == ("MOEAD" if algorithm else "NSGA3")
    assert result.hypervolume(corner)[0] / corner.prod() > 0.785  # pymoo's NSGA-III reaches 0.79
    assert np.all(result.x[1, :, 0] >= 0.5)
    lines = je.studies.plot_parallel(result, true_front=dtlz.front).axes[0].lines
    assert len(lines) == 1 + len(result.front(0)[1])
