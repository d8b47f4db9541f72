"""Implicit gradients against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from tests.helpers import sphere

pytestmark = pytest.mark.usefixtures("x64")
SEARCH = {"key": 0, "max_evals": 3000, "algorithm": je.GA(population=20), "history": 0}
MATRIX = np.array([[2.0, 0.7], [0.7, 1.0]])


def quadratic(x, b, matrix):
    return x @ matrix @ x / 2 - b @ x


def solved(b, lower):
    result = je.argmin(quadratic, je.Box(lower, 9.0), args=(b, MATRIX), **SEARCH)
    return result.x, result.fun


def test_closed_forms_inside_and_at_a_bound_under_jit_and_vmap(layout):
    b, lowers = jnp.array([1.0, -1.0]), jnp.array([[-9.0, -9.0], [-9.0, 0.5]])
    both = jax.jit(
        jax.vmap(
            lambda b, lower: (solved(b, lower), jax.jacrev(solved, (0, 1))(b, lower)), (None, 0)
        )
    )
    (x, _), ((dx_db, dx_dlower), (dfun_db, dfun_dlower)) = both(b, lowers)
    np.testing.assert_allclose(x, [np.linalg.solve(MATRIX, b), [(1 - 0.35) / 2, 0.5]], atol=1e-9)
    np.testing.assert_allclose(dx_db, [np.linalg.inv(MATRIX), [[0.5, 0], [0, 0]]], atol=1e-9)
    np.testing.assert_allclose(dx_dlower, [np.zeros((2, 2)), [[0, -0.35], [0, 1]]], atol=1e-9)
    np.testing.assert_allclose(dfun_db, -x, atol=1e-9)
    np.testing.assert_allclose(dfun_dlower, [[0, 0], [0, (MATRIX @ x[1] - b)[1]]], atol=1e-9)


def test_finite_differences_on_a_multimodal_pytree_with_run_args_and_a_closure():
    space = je.Box(
        {"u": -4.0, "v": 0.01, "k": 0},
        {"u": 4.0, "v": 50.0, "k": 5},
        log={"v": True},
        integer={"k": True},
    )

    def loss(data):
        def fun(x, centre):
            ripple = (x["u"] - centre) ** 2 / 4 - jnp.cos(5 * x["u"] - data[2])
            return ripple + (jnp.log(x["v"]) - x["u"]) ** 2 + (x["k"] - 2.2) ** 2

        result = je.argmin(fun, space, run_args=(data[:2],), runs=2, **SEARCH)
        return jnp.sum(result.x["u"] ** 2 + result.x["v"] + result.x["k"] + result.fun)

    data, program = jnp.array([0.2, 1.3, 0.4]), jax.jit(jax.value_and_grad(loss))
    steps = 1e-4 * np.eye(3)
    expected = [(program(data + step)[0] - program(data - step)[0]) / 2e-4 for step in steps]
    np.testing.assert_allclose(program(data)[1], expected, rtol=1e-5)


def awkward(x, a, which):
    valley, kink = (x[0] + x[1] - a) ** 2, jnp.sum(jnp.abs(x - a))
    return jax.lax.switch(which, [lambda: valley, lambda: kink, lambda: valley * jnp.nan])


def test_a_singular_hessian_gives_the_shortest_move_and_a_kink_gives_nan():
    def solve(a):
        data = jnp.full(3, a), np.arange(3)
        result = je.argmin(awkward, je.Box(-3, 3, shape=2), run_args=data, runs=3, **SEARCH)
        return result.x, result

    slope, result = jax.jacfwd(solve, has_aux=True)(0.5)
    np.testing.assert_allclose(slope[0], [0.5, 0.5])
    assert np.isnan(slope[1:]).all()
    statuses = [je.Status.BUDGET_SPENT, je.Status.NOT_STATIONARY, je.Status.NO_FINITE_VALUE]
    assert result.status.tolist() == statuses
    assert result.evals.tolist() == [3000] * 3


def test_second_derivatives_and_memory_that_ignores_the_budget():
    def best(a, budget=300):
        fun = lambda x, a: jnp.exp(x) - a * x  # noqa: E731
        return je.argmin(fun, je.Box(-3, 3), args=(a,), **SEARCH | {"max_evals": budget}).x

    assert jax.jit(jax.grad(jax.grad(best)))(2.0) == pytest.approx(-1 / 4)
    kept = [jax.eval_shape(lambda n=n: jax.vjp(lambda a: best(a, n), 2.0)[1]) for n in (300, 10**9)]
    small, large = ([leaf.shape for leaf in jax.tree.leaves(each)] for each in kept)
    assert small == large


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fun": je.host(sphere)}, "host"),
        ({"constraints": je.host(sphere)}, "host"),
        ({"space": je.Box(0, 1, shape=5000)}, "5,000 variables"),
        ({"fun": lambda x: x, "algorithm": None}, "several objectives"),
        ({"algorithm": je.MCPC()}, "bits"),
    ],
)
def test_what_it_cannot_differentiate_is_refused(changes, message):
    with pytest.raises(TypeError, match=f"argmin cannot.*{message}"):
        je.argmin(**{"fun": sphere, "space": je.Box(0, 1, shape=2)} | SEARCH | changes)
