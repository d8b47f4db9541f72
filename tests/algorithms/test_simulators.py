"""Descents on values from Python: few evaluations, few digits, and several workers."""

import zlib

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxevo as je
from jaxevo.algorithms.newton.interpolation import fitted, without_penalties
from jaxevo.algorithms.newton.region import QuadraticModel, Region
from jaxevo.algorithms.newton.resolution import Resolution
from jaxevo.spaces import Reals
from tests.helpers import assert_same_bits, interrupted

pytestmark = pytest.mark.usefixtures("quick_compile", "x64")
OPTIMUM, WEIGHTS = np.array([1.3, -0.4, 2.2, 0.05, -1.7, 0.9]), np.arange(1, 7)
SPOILERS = {
    "exact": lambda f, x: f(x),
    "six digits": lambda f, x: np.vectorize(lambda value: float(f"{value:.6g}"))(f(x)),
    "jitter": lambda f, x: f(x) + 1e-4 * (zlib.crc32(x.tobytes()) / 2**31 - 1),
    "rounded inputs": lambda f, x: f(np.round(x, 3)),
}


def box(n, bound):
    return Reals(*(np.full(n, sign * bound) for sign in (-1.0, 1.0, -1.0, 1.0)))


def random_quadratic(rng, n):
    root = rng.normal(size=(n, n))
    return QuadraticModel(rng.normal(size=n), root + root.T)


def test_a_huge_penalty_is_left_out_of_a_model_and_a_steep_or_far_point_is_not():
    z = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1], [3e3, 0], [1, 1], [2, 2], [0, 2], [3, 0]])
    rises = np.array([2, 1e-13, 1e7, 0, 1e13, np.inf, 1e30, 1e30, 1e20])
    kept = jax.jit(without_penalties)(z, rises, 0.5)
    assert kept.tolist() == [*rises[:5], *[np.inf] * 4]


def test_enough_points_give_the_quadratic_and_too_few_show_what_is_missing(layout):
    rng, fit = np.random.default_rng(0), jax.jit(fitted)
    (gradient, hessian), z = random_quadratic(rng, 3), rng.normal(size=(14, 3)) / 300
    blank, is_free = QuadraticModel(np.zeros(3), np.zeros((3, 3))), np.ones(3, bool)
    rises = z @ gradient + np.sum(z @ hessian * z, axis=1) / 2
    found = fit(blank, z, np.where(np.arange(14) == 5, np.inf, rises), is_free, False)
    np.testing.assert_allclose(found.model.gradient, gradient, atol=1e-4)
    np.testing.assert_allclose(found.model.hessian, hessian, atol=0.02)

    normal = np.array([2, -1, 2]) / 3
    flat = fit(blank, z - np.outer(z @ normal, normal), rises, is_free, False)
    assert found.variance < 1e-3 < 1e3 < flat.variance
    assert abs(flat.unexplored @ normal) == pytest.approx(1)


def test_the_step_gains_most_of_what_scipys_does_within_the_region_and_the_bounds(layout):
    genes, shares = box(4, 1), []
    best_point = jax.jit(Region.best_point)
    for rng in map(np.random.default_rng, range(30)):
        axes, model = np.eye(4) + rng.normal(size=(4, 4)) / 4, random_quadratic(rng, 4)
        model = model._replace(hessian=model.hessian + rng.choice([0, 8]) * np.eye(4))
        region = Region(np.clip(rng.normal(size=4), -1, 1), axes / 3, np.linalg.inv(axes / 3))

        def place(x, region=region):
            return (x - region.centre) @ region.inverse

        def change(x, model=model, place=place):
            return place(x) @ (model.gradient + model.hessian @ place(x) / 2)

        ball = {"type": "ineq", "fun": lambda x, place=place: 1 - place(x) @ place(x)}
        theirs = optimize.minimize(change, region.centre, bounds=[(-1, 1)] * 4, constraints=ball)
        x = np.asarray(best_point(region, genes, model))
        assert np.all(np.abs(x) <= 1) and np.linalg.norm(place(x)) < 1.1
        shares.append(change(x) / theirs.fun)
    assert np.median(shares) > 0.95 and np.quantile(shares, 0.1) > 0.6


def bowl(x):
    return 10 + WEIGHTS @ (x - OPTIMUM) ** 2 + np.sum(x - OPTIMUM) ** 4 / 10


@pytest.mark.parametrize(
    ("kind", "least", "most"),
    [
        ("exact", 0, 0),
        ("six digits", 1e-4, 4e-3),
        ("jitter", 2e-5, 2e-4),
        ("rounded inputs", 1e-4, 0.1),
    ],
)
def test_the_resolution_is_that_of_the_values_whatever_the_block(kind, least, most):
    x, found = np.linspace(0.0123, 1, 6), []
    for block in 3, 9:
        resolution, values = Resolution.unknown(np.zeros(1)), np.array([SPOILERS[kind](bowl, x)])
        told = jax.jit(Resolution.told)
        while not resolution.is_measured:
            points = np.asarray(resolution.points(box(6, 5), x, block)[0])
            resolution = told(
                resolution, np.array([[SPOILERS[kind](bowl, each)] for each in points]), values
            )
        found.append((resolution.share, resolution.noise))
    assert found[0] == found[1] and least <= resolution.noise <= most
    assert (resolution.share > 0) == (most > 0)


class Simulator:
    """`fun`, spoilt in another way for each run, which notes the size of each run's batches."""

    def __init__(self, fun):
        self.fun, self.batches = fun, []

    def __getstate__(self):
        return {}

    def __call__(self, x, kinds):
        self.batches.append(np.bincount(kinds, minlength=len(SPOILERS)))
        spoilers = list(SPOILERS.values())
        return np.array([spoilers[kind](self.fun, own) for own, kind in zip(x, kinds, strict=True)])

    def search(self, function=je.minimize, workers=8, **more):
        fun, runs = je.host(self, batched=True, workers=workers), len(SPOILERS)
        call = {"key": 0, "runs": runs, "run_args": (np.arange(runs),), "max_evals": 200}
        return function(fun, je.Box(-5, 5, shape=6), **call | more)

    @property
    def rounds(self):
        return np.ceil(np.array(self.batches) / 8).sum(axis=0)


@pytest.mark.alternating
def test_the_default_fills_its_workers_sees_past_noise_and_resumes_with_others(layout, tmp_path):
    simulator, path = Simulator(bowl), tmp_path / "state"
    result = simulator.search()
    assert np.all(np.array([bowl(x) for x in result.x]) - 10 < [1e-12, 2e-4, 4e-4, 1e-4])
    assert simulator.rounds.tolist() == [25] * 4
    interrupted(lambda: simulator.search(checkpoint=path), notes=4)
    assert je.load(path).evals.max() < 200
    assert_same_bits(simulator.search(workers=3, checkpoint=path), result)


@pytest.mark.alternating
def test_so_do_differences_beside_a_constraint(layout):
    wall = lambda x: np.sum(x - OPTIMUM) + 1  # noqa: E731
    simulator = Simulator(bowl)
    result = simulator.search(algorithm=je.SQP(), constraints=lambda x, _: wall(x))
    errors = np.array([bowl(x) for x in result.x]) - (10.1 + 1 / np.sum(1 / WEIGHTS))
    assert np.all(result.violation == 0) and np.all(errors < [1e-9, 3e-3, 3e-3, 3e-3])
    assert simulator.rounds.max() <= 32


@pytest.mark.alternating
def test_and_those_of_a_fit(layout):
    mixing = np.random.default_rng(0).normal(size=(20, 6)) / 4
    simulator = Simulator(lambda x: 10 + np.exp(mixing @ x))
    data = simulator.fun(OPTIMUM)
    less_data = lambda fun, *args, **more: je.least_squares(  # noqa: E731
        je.host(lambda x, kinds: fun(x, kinds) - data, batched=True, workers=8), *args, **more
    )
    result = simulator.search(less_data, algorithm=je.SQP())
    assert np.all(np.abs(result.x - OPTIMUM).max(axis=1) < [1e-9, 2e-3, 2e-3, 2e-3])
    assert simulator.rounds.max() <= 32


@pytest.mark.alternating
def test_a_model_copes_with_failures_a_cliff_a_corner_and_a_fixed_variable(layout):
    def fun(x, kind):
        error = np.abs(x - OPTIMUM[:3])
        value = np.sum(np.cosh(error * [1, 3, 0]) - 1)
        fails = zlib.crc32(x.tobytes()) % 7 == 0
        return [value, np.nan if fails else value, 1e30 if x[0] > 1.5 else value, 3 + x[0] - x[1]][
            kind
        ]

    call = {"key": 0, "runs": 8, "run_args": (np.arange(8) % 4,), "max_evals": 150}
    space = je.Box(np.float32([-1, -2, 2]), np.float32([3, 2, 2]), dtype="float32")
    assert np.all(je.minimize(je.host(fun), space, algorithm=je.SQP(), **call).fun < 1e-6)
