"""`SQP` and the default, and their parts against SciPy and plain NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxevo as je
from jaxevo.algorithms.newton.curvature import Hessian, Inverse, Limited
from jaxevo.algorithms.newton.subproblem import Quadratic
from tests.helpers import sphere

pytestmark = pytest.mark.usefixtures("quick_compile")
RNG = np.random.default_rng(0)


def positive(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T + np.eye(n) / 10


def test_the_quadratic_program_has_scipys_solution(layout, x64):
    solve = jax.jit(Quadratic.solution)
    for rng in map(np.random.default_rng, range(20)):
        b, g, a, c = (
            positive(rng, 4),
            3 * rng.normal(size=4),
            rng.normal(size=(7, 4)),
            -rng.random(7),
        )
        step, multipliers = solve(Quadratic(b, g, a, c, np.full(7, 1e3)))
        limit, value = optimize.LinearConstraint(a, ub=-c), lambda d: d @ b @ d / 2 + g @ d  # noqa: B023
        expected = optimize.minimize(value, np.zeros(4), constraints=limit, tol=1e-14).x
        np.testing.assert_allclose(step, expected, atol=1e-5)
        np.testing.assert_allclose(b @ step + g + multipliers @ a, 0, atol=1e-7)


def test_constraints_that_contradict_each_other_are_broken_least(x64):
    walls = np.array([[1.0], [-1.0], [-1.0]]), np.array([1.0, 1.0, 2.0])  # d <= -1, d >= 1, d >= 2
    step, _ = Quadratic(np.eye(1), np.zeros(1), *walls, np.full(3, 1e3)).solution()
    assert step[0] == pytest.approx(1, abs=1e-6)


def test_the_three_forms_of_curvature_are_the_textbook_update(x64):
    rng = np.random.default_rng(1)
    true, b = positive(rng, 5) + np.eye(5), np.eye(5) / 2  # too small, so never softened or damped
    forms, steps = [form.fresh(np.diag(b)) for form in (Inverse, Hessian, Limited)], []
    for s in np.linalg.eigh(true)[1].T[:3] + rng.normal(size=(3, 5)) / 99:
        y = true @ s
        forms = [form.updated(s, y, b @ s) for form in forms]
        b = b - np.outer(b @ s, b @ s) / (s @ b @ s) + np.outer(y, y) / (s @ y)
        steps.append((s, y))
    np.testing.assert_allclose(forms[0].matrix, np.linalg.inv(b), atol=1e-10)
    np.testing.assert_allclose([forms[0].diagonal, forms[1].diagonal], [np.diag(b)] * 2)
    h = np.eye(5) * (s @ y) / (y @ y)
    for s, y in steps:
        turn = np.eye(5) - np.outer(s, y) / (s @ y)
        h = turn @ h @ turn.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(forms[2].solve(np.ones(5)), h @ np.ones(5))


@pytest.mark.parametrize(("gradient", "budget"), [("exact", 80), ("differences", 500)])
@pytest.mark.alternating
def test_least_squares_within_bounds_agree_with_scipy(gradient, budget, layout, x64):
    rng = np.random.default_rng(2)
    a, b = rng.normal(size=(8, 9, 6)) * np.logspace(0, 2, 6), 9 * rng.normal(size=(8, 9))
    call = {"algorithm": je.SQP(gradient=gradient), "runs": 8, "run_args": (a, b), "key": 0}
    space = je.Box(-0.2, 0.5, shape=6)
    result = je.minimize(lambda x, a, b: sphere(a @ x - b), space, max_evals=budget, **call)
    expected = [
        optimize.lsq_linear(*each, (-0.2, 0.5), "bvls").x for each in zip(a, b, strict=True)
    ]
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("wrap", [lambda f: f, je.host])
def test_the_default_makes_the_most_of_a_good_start(wrap):
    x0 = je.per_run(1 + 0.05 * RNG.choice([-1, 1], (4, 10)))
    call = {"key": 0, "runs": 4, "x0": x0, "max_evals": 2000, "target": 1e-6}
    result = je.minimize(wrap(rosenbrock), je.Box(-100, 100, shape=10), **call)
    assert np.all(result.status == je.Status.TARGET_REACHED)
    assert np.all(result.evals < (1000 if wrap is je.host else 100))


def test_the_default_fits_many_weights_by_their_gradient(layout):
    inputs = RNG.normal(size=(20, 8)).astype(np.float32)
    fun = lambda w: jnp.mean((jnp.tanh(inputs @ w[:8]) @ w[8] - inputs[:, 0] / 3) ** 2)  # noqa: E731
    assert je.minimize(fun, je.Box(-1, 1, shape=(9, 16)), key=0, max_evals=500).fun < 1e-9


@jax.custom_jvp
def with_slope(x, slope):
    return x


with_slope.defjvp(lambda primals, moves: (primals[0], primals[1] * moves[0]))


def test_a_gradient_that_is_zero_nan_or_misleading_costs_little():
    def fun(x, slope, grain):
        x = with_slope(x, slope)
        return sphere(jnp.where(grain > 0, jnp.floor(x), x) - 2)

    slopes, grains = np.float32([1, 0, np.nan, -1, 1e30, 1]), np.float32([0, 0, 0, 0, 0, 1])
    call = {"key": 0, "runs": 6, "run_args": (slopes, grains), "max_evals": 2000, "target": 1e-6}
    result = je.minimize(fun, je.Box(-5, 5, shape=4), **call)
    assert np.all(result.status == je.Status.TARGET_REACHED)
    assert result.evals[0] < 20 and np.all(result.evals[:5] < 100)
    # No descent can take the steps, so there the cost is what it adds to the global search.
    alone = je.minimize(fun, je.Box(-5, 5, shape=4), algorithm=je.Portfolio(), **call)
    assert alone.status[5] == je.Status.TARGET_REACHED and result.evals[5] < alone.evals[5] + 100


def looped(x):
    return jax.lax.while_loop(lambda v: v > 99, lambda v: v / 2, sphere(x - 1))


def called_back(x):
    return sphere(jax.pure_callback(np.negative, x, x, vmap_method="expand_dims") + 1)


@pytest.mark.parametrize("fun", [looped, called_back])
def test_an_objective_with_no_derivative_gets_differences(fun):
    call = partial(je.minimize, fun, je.Box(-5, 5, shape=2), key=0, max_evals=60)
    assert call(algorithm=je.SQP()).fun < 1e-9
    with pytest.raises(ValueError, match=r"(?i)reverse-mode|JVP"):
        call(algorithm=je.SQP(gradient="exact"))


def test_past_its_limit_of_constraints_a_descent_keeps_to_feasible_points():
    walls = np.linspace(1, -5, 401, dtype=np.float32)
    call = {"key": 0, "max_evals": 300, "algorithm": je.SQP(), "constraints": lambda x: walls - x}
    result = je.minimize(jnp.square, je.Box(-5, 5), **call)
    assert result.violation == 0 and result.x == pytest.approx(1, abs=0.01)


class Measuring(je.SQP):
    def diagnostics(self, genes, state):
        return {"measured": state.descent.resolution.is_measured}


@pytest.mark.alternating
def test_an_exact_gradient_spares_a_smooth_function_the_measuring_of_its_noise(
    layout, quick_compile
):
    """Short descents would spend half of their evaluations on it, and try fewer basins."""

    def fun(x, has_steps):
        return jnp.sum((jnp.where(has_steps, jnp.floor(x * 50) / 50, x) - 1) ** 2)

    result = je.minimize(
        fun,
        je.Box(-2, 2, shape=2),
        constraints=lambda x, _: x[0] - 0.5,
        run_args=(np.arange(32) % 2 == 1,),
        runs=32,
        key=0,
        max_evals=100,
        algorithm=Measuring(),
    )
    measured = result.history.diagnostics["measured"][:, -1]
    assert measured[1::2].all() and measured[::2].mean() < 0.25
