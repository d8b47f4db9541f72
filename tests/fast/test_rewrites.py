"""Matrix products and sorts as loops, against JAX's own."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo.fast.kernel_rules import fits_a_kernel
from jaxevo.fast.programs import equations
from jaxevo.fast.rewrites import for_the_kernel

RNG = np.random.default_rng(0)
TABLE, X = np.float32(RNG.normal(size=(3, 4, 5))), np.float32(RNG.normal(size=(6, 5, 4)))
ODD = np.float32([[np.nan, 0.0, -np.inf, -0.0], [1, 1, np.inf, -np.nan]] * 2 + [[2, 1, 2, 1]])
FUNCTIONS = {
    "a product": lambda x: x @ TABLE[0],
    "two summed axes": lambda x: jnp.einsum("abc,cb->a", TABLE, x),
    "a batch axis": lambda x: jnp.einsum("abc,cb->ca", TABLE, x),
    "a sort": lambda x: jnp.sort(x, axis=0) * TABLE[0].T,
    "an order": lambda x: jnp.argsort(x, axis=1) * x,
    "a median": lambda x: jnp.median(x),
}


def rewritten(function):
    traced = jax.make_jaxpr(function)(X[0])
    looped = for_the_kernel(traced.jaxpr, traced.consts)
    return looped and (lambda x: looped(x)[0])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_loops_fit_a_kernel_and_give_the_same_values_and_gradients(name, quick_compile):
    def both(function):
        return jax.jit(
            jax.vmap(lambda x: (function(x), jax.grad(lambda x: jnp.sum(function(x) ** 2))(x)))
        )

    looped = rewritten(FUNCTIONS[name])
    assert all(map(fits_a_kernel, equations(jax.make_jaxpr(jax.vmap(looped))(X).jaxpr)))
    for found, expected in zip(both(looped)(X), both(FUNCTIONS[name])(X), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_ties_infinities_and_nan_are_ordered_as_jax_orders_them(quick_compile):
    for function in jnp.sort, jnp.argsort:
        np.testing.assert_array_equal(jax.jit(rewritten(function))(ODD), function(ODD))


def test_large_products_and_those_in_a_rule_of_ones_own_are_left_alone():
    assert rewritten(lambda x: x @ jnp.ones((4, 10**4))) is None
    own = jax.custom_jvp(lambda x: x @ TABLE[0])
    own.defjvps(lambda tangent, value, x: value)
    assert rewritten(own) is None


def test_the_steps_of_a_search_with_few_points_stay_in_the_kernel(layout, quick_compile):
    def fun(x):
        return jnp.sum(jnp.sort(TABLE[0] @ x - 1) ** 2)

    search = partial(je.minimize, fun, je.Box(0, 1, shape=5), key=0, max_evals=99)
    result = search(algorithm=je.PSO(population=8))
    assert result.fun == pytest.approx(float(fun(result.x)), rel=1e-5)
    # What is left is the first population, which is evaluated once.
    with je.layout("in_turn"):
        steps = jax.make_jaxpr(lambda: search(algorithm=je.RCMA()))().jaxpr
    assert sum(each.primitive.name == "sort" for each in equations(steps)) == 1
