import jax
import numpy as np
import pytest
from numpy.polynomial import Chebyshev, Polynomial
from pymoo.problems import get_problem
from scipy import optimize

import jaxevo as je
from jaxevo import problems
from jaxevo.studies.names import PROBLEMS

pytestmark = pytest.mark.usefixtures("x64")
WITH_OPTIMUM = [name for name, make in PROBLEMS.items() if make().x_optimum is not None]
MOVABLE = [
    name
    for name in WITH_OPTIMUM
    if isinstance(space := PROBLEMS[name]().space, je.Box) and not space._has_integers
]


def points(problem, count=200):
    """Uniform where the problem's runs start."""
    space, rng = problem.space, np.random.default_rng(1)
    if isinstance(space, je.Bits):
        return rng.integers(2, size=(count, space.size))
    genomes = rng.uniform(space.genes.init_lower, space.genes.init_upper, (count, space.size))
    return np.asarray(jax.vmap(space.decode)(genomes))


def values_at(function, x):
    return np.asarray(jax.jit(jax.vmap(function))(x))


def assert_optimal(problem):
    x = np.vstack([problem.x_optimum, points(problem)])
    values = values_at(problem.fun, x)
    assert values[0] == pytest.approx(problem.optimum, rel=1e-5, abs=1e-12)
    feasible = np.arange(len(x)) > 0
    if problem.constraints is not None:
        excess = values_at(problem.constraints, x).max(axis=1)
        assert excess[0] < 1e-5
        feasible &= excess <= 0
    assert np.all(values[feasible] >= problem.optimum - 1e-9)


@pytest.mark.parametrize("name", WITH_OPTIMUM)
def test_the_optimum_is_where_it_is_said_to_be(name):
    assert_optimal(PROBLEMS[name]())


@pytest.mark.parametrize("name", MOVABLE)
def test_moved_problems_keep_their_optimal_value(name):
    plain = PROBLEMS[name]()
    moved = plain.rotated(1).shifted(2).skewed()
    assert_optimal(moved)
    assert np.all(moved.x_optimum != plain.x_optimum)
    genes = moved.space.genes
    assert not np.any((genes.init_lower <= moved.x_optimum) & (moved.x_optimum <= genes.init_upper))


def test_rotation_keeps_distances_and_mixes_the_axes():
    x = points(problems.sphere(6))
    np.testing.assert_allclose(jax.vmap(problems.sphere(6).rotated(0).fun)(x), np.sum(x**2, 1))
    turned = jax.jit(jax.hessian(problems.rastrigin(6).rotated(0).fun))(x[0])
    assert abs(turned[0, 1]) > 1


def plain_chebyshev(c):
    p, t8 = Polynomial(c), Chebyshev.basis(8)
    inside = sum((1 - p(z)) ** 2 for z in np.linspace(-1, 1, 101) if abs(p(z)) > 1)
    return inside + sum(min(p(z) - t8(z), 0) ** 2 for z in (-1.2, 1.2))


def plain_fm(x):
    def y(a1, w1, a2, w2, a3, w3):
        t = np.arange(101) * 2 * np.pi / 100
        return a1 * np.sin(w1 * t + a2 * np.sin(w2 * t + a3 * np.sin(w3 * t)))

    return np.sum((y(*x) - y(1, 5, -1.5, 4.8, 2, 4.9)) ** 2)


def plain_levy_montalvo(x):
    y, n = 1 + (x + 1) / 4, len(x)
    middle = sum((y[i] - 1) ** 2 * (1 + 10 * np.sin(np.pi * y[i + 1]) ** 2) for i in range(n - 1))
    return np.pi / n * (10 * np.sin(np.pi * y[0]) ** 2 + middle + (y[-1] - 1) ** 2)


def from_pymoo(name, n):
    return lambda x: get_problem(name, n_var=n).evaluate(x)[0]


INDEPENDENT = {
    "rosenbrock": optimize.rosen,
    "schwefel_1_2": lambda x: sum(sum(x[: i + 1]) ** 2 for i in range(len(x))),
    "chebyshev": plain_chebyshev,
    "fm_sound": plain_fm,
    "ackley": from_pymoo("ackley", 10),
    "griewank": from_pymoo("griewank", 25),
    "rastrigin": from_pymoo("rastrigin", 20),
    "schwefel": lambda x: from_pymoo("schwefel", 5)(x) - 5 * 418.9829,
    "levy_montalvo": plain_levy_montalvo,
    "paviani": lambda x: sum(np.log(x - 2) ** 2 + np.log(10 - x) ** 2) - np.exp(sum(np.log(x)) / 5),
    "schaffer_f7": lambda x: np.hypot(*x) ** 0.5 * (np.sin(50 * np.hypot(*x) ** 0.2) ** 2 + 1),
}


@pytest.mark.parametrize("name", INDEPENDENT)
def test_against_an_independent_version(name):
    problem = PROBLEMS[name]()
    x = points(problem, 10)
    expected = [INDEPENDENT[name](each) for each in x]
    np.testing.assert_allclose(values_at(problem.fun, x), expected, rtol=1e-9)


def test_the_linear_system_has_the_published_right_hand_side():
    from jaxevo.problems.applied import _MATRIX

    assert _MATRIX.sum(axis=1).tolist() == [40, 50, 47, 59, 45, 35, 53, 50, 55, 40]


@pytest.mark.parametrize(
    ("name", "x", "value"),
    [
        ("goldstein_price", [-0.6, -0.4], 30),  # the published local minima
        ("goldstein_price", [1.8, 0.2], 84),
        ("goldstein_price", [1.2, 0.8], 840),
        ("colville", [-3, -1, -3, -1], 19192),  # Wood's standard starting point
        ("schaffer_f6", [3.13848, 0], 0.0097159),  # the ring of second-best minima
        ("easom", [np.pi, 0], np.exp(-(np.pi**2))),
        ("cosine_mixture", [0.2] * 10, 1.4),
    ],
)
def test_known_values(name, x, value):
    assert values_at(PROBLEMS[name]().fun, np.float64([x]))[0] == pytest.approx(value, rel=1e-5)
