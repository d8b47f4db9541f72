"""Local search along the gradient, and the operators' own derivatives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxevo as je
from jaxevo import ops
from tests.helpers import sphere

pytestmark = pytest.mark.usefixtures("x64")
BOX = je.Box(-3, 3, shape=4)


def test_l_bfgs_finds_scipys_minimum_at_an_active_bound(layout):
    start, box = np.full(4, -1.2), je.Box(-2, [2, 0.5, 2, 2])
    fun = je.problems.rosenbrock(4).fun
    x, value, evals = ops.GradientSearch(n_it=2000).run(0, fun, start, start, box)
    bounds = optimize.Bounds(box.lower, box.upper)
    expected = optimize.minimize(optimize.rosen, x + 0.01, bounds=bounds, tol=1e-14)
    assert value == pytest.approx(expected.fun, rel=1e-8)
    assert x[1] == 0.5
    assert evals < 500


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.3), optax.sgd(1e6)])
def test_any_optimiser_descends_and_a_nan_gradient_costs_nothing(optimizer):
    def search(spoil):
        fun = lambda x: sphere(x - 1) + jnp.sum(jnp.sqrt(0 * x + spoil)) - 4 * spoil  # noqa: E731
        return ops.GradientSearch(optimizer=optimizer, n_it=600).run(0, fun, start, start, BOX)

    start = jnp.full(4, -2.0)
    x, values, _ = jax.vmap(search)(jnp.array([1.0, 0.0]))
    assert values[0] < 1e-3
    assert values[1] == 36
    np.testing.assert_array_equal(x[1], start)


def test_as_rcmas_local_search_it_counts_and_maximises(layout):
    algorithm = je.RCMA(population=10, local_search=ops.GradientSearch())
    fun = lambda x: -je.problems.rosenbrock(4).fun(x)  # noqa: E731
    result = je.maximize(fun, BOX, key=0, algorithm=algorithm, max_evals=1500, runs=4)
    assert np.all(result.fun > -1e-12)
    assert result.evals.tolist() == [1500] * 4
    assert np.all(result.history.diagnostics["local_share"][:, -1] > 0.5)


def test_chc_takes_it_too():
    algorithm = je.CHC(population=10, local_search=ops.GradientSearch(), local_search_rate=0.5)
    assert je.minimize(sphere, BOX, key=0, algorithm=algorithm, max_evals=100).fun < 1e-20


def test_a_polish_is_never_worse_than_the_search_before_it():
    problem, ga = je.problems.rastrigin(4), je.GA(population=20)
    call = partial(je.minimize, problem.fun, problem.space, key=0, runs=200)
    plain = call(algorithm=ga, max_evals=400)
    polished = call(algorithm=je.Polished(algorithm=ga, evals=300), max_evals=700)
    assert np.all(polished.fun <= plain.fun)
    assert (
        np.median(polished.history.diagnostics["polish_evals"][:, -1]) < 200
    )  # the rest went back
    assert np.abs(jax.vmap(jax.grad(problem.fun))(polished.x)).max() < 1e-4
    assert polished.algorithm == "Polished(GA)"
    with pytest.raises(TypeError, match="SolisWets"):
        je.minimize(je.host(sphere), BOX, key=0, algorithm=je.Polished(), max_evals=99)


def mutated(mutation, key, a, b, space, **setting):
    return mutation(key, a + b, space, 0.7, **setting)


OPERATORS = {
    **{
        mode: (partial(ops.sbx, mode=mode), "eta", 2.0)
        for mode in ("per_variable", "masked", "line", "bounded")
    },
    "pbx": (ops.pbx, "alpha", 0.7),
    "blx": (ops.blx, "alpha", 0.4),
    "heuristic": (ops.heuristic_crossover, "ratio", 1.2),
    "arithmetic": (lambda *args, unused: ops.arithmetic_crossover(*args), "unused", 1.0),
    "linear_bga": (ops.linear_bga, "scale", 0.3),
    "polynomial": (partial(mutated, ops.polynomial_mutation), "eta", 5.0),
    "gaussian": (partial(mutated, ops.gaussian_mutation), "sigma", 0.1),
    "bga": (partial(mutated, ops.bga_mutation), "scale", 0.1),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_are_differentiable_even_at_equal_parents(name, layout):
    operator, keyword, value = OPERATORS[name]

    @jax.jit
    @jax.value_and_grad
    def program(v):
        children = operator(4, v[:4], v[4:8], BOX, **{keyword: v[8]})
        return jnp.sum(jnp.sin(jnp.asarray(children)))

    v = np.append(np.random.default_rng(0).uniform(-1, 1, 8), value)
    expected = [(program(v + step)[0] - program(v - step)[0]) / 2e-6 for step in 1e-6 * np.eye(9)]
    np.testing.assert_allclose(program(v)[1], expected, atol=1e-6)
    assert np.isfinite(program(np.r_[v[:4], v[:4], value])[1]).all()


SLOW_STARTERS = {
    "warm-up": optax.adam(optax.linear_schedule(0.0, 0.1, 10)),
    "warm-up from afar": optax.sgd(optax.exponential_decay(1e-30, 1, 10.0, end_value=0.1)),
    "rprop": optax.rprop(0.1),
    "MultiSteps": optax.MultiSteps(optax.sgd(0.2), 4),
    "a key in the state": optax.noisy_sgd(0.1, 1e-8, key=jax.random.key(0, impl="rbg")),
}


@pytest.mark.parametrize("name", SLOW_STARTERS)
@pytest.mark.alternating
def test_an_optimiser_that_starts_with_no_move_or_holds_a_key_descends(name, layout):
    descent = ops.GradientSearch(optimizer=SLOW_STARTERS[name], n_it=400)
    start = np.full(4, 2.0)
    assert descent.run(0, lambda x: jnp.sum((x - 1) ** 2), start, start, BOX)[1] < 1e-3
