"""Second derivatives through a `scan`, from which JAX 0.10 drops each `custom_jvp` rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxevo as je
from jaxevo import ops
from jaxevo._core.jax_internals import bare, kind_of
from jaxevo._core.stated_slopes import moving_as
from jaxevo.fast import compute_once, powers
from jaxevo.fast.across_runs import take_in_passing
from jaxevo.fast.derivatives import differentiable
from jaxevo.fast.programs import equations
from jaxevo.fast.ranking import index_of_min_with
from tests.helpers import thorough

STORES = "while", "optimization_barrier"
BOX = je.Box(-9.0, 9.0, shape=12)
PARENTS = np.float32(np.random.default_rng(0).uniform(-1, 1, (2, 12)))


def power(x):
    """In float32 `exp` and `log` work on bits, so only their rules give their slopes."""
    return x * powers.stored_exp(x * powers.log(1 + x))


def looked_up(x):
    rows = take_in_passing(jnp.stack([x, x * (1 + x) ** x, 2 * x]), jnp.array([2, 1]))
    return index_of_min_with(jnp.array([1.0, 0.0]), rows)[1]


STEPS = {
    "bare": power,
    "look-ups": looked_up,
    "a step": differentiable(jax.jit(power)),
    "a step that recomputes": differentiable(jax.jit(jax.checkpoint(power))),
}


@pytest.mark.alternating
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("name", STEPS)
def test_a_slope_lasts_to_the_second_order(name, outer, layout):
    def curvatures(step):
        def total(weight, x):
            def turn(carry, _):
                return (step(carry[0]), carry[1] + weight * carry[0]), None

            return lax.scan(turn, (x, 0.0), length=3)[0][1]

        # The derivative in the weight passes the step by, so only the second meets its rule.
        def both(x):
            return [outer(jax.grad(total, first), 1)(1.0, x) for first in (0, 1)]

        return jax.jit(jax.vmap(both))(np.float32([0.3, 0.9]))

    expected = curvatures(lambda x: x * (1 + x) ** x)
    np.testing.assert_allclose(curvatures(STEPS[name]), expected, rtol=1e-4)


OPERATORS = {
    "sbx": lambda x, eta: jnp.stack(ops.sbx(1, *x, BOX, eta=eta)),
    "bounded": lambda x, eta: jnp.stack(ops.sbx(1, *x, BOX, eta=eta, mode="bounded")),
    "polynomial": lambda x, eta: ops.polynomial_mutation(1, x, BOX, 0.7, eta=eta, width=1.0),
}


@pytest.mark.alternating
@pytest.mark.parametrize("name", ["sbx", *thorough("bounded", "polynomial")])
def test_an_operators_second_derivative_is_that_of_differences(name, layout):
    def total(eta):
        children = lax.scan(lambda x, _: (OPERATORS[name](x, eta), None), PARENTS, length=2)[0]
        return jnp.sum(children**2)

    both = jax.jit(jax.value_and_grad(jax.grad(total)))
    expected = float(both(2.02)[0] - both(1.98)[0]) / 0.04
    assert abs(expected) > 1e-3
    assert both(2.0)[1] == pytest.approx(expected, rel=2e-3)


def test_a_searchs_refusal_lasts_to_the_second_order(layout):
    def least(shift):
        call = {"key": 0, "max_evals": 16, "algorithm": je.GA(population=8)}
        return je.minimize(lambda x: x @ x + shift, BOX, **call).fun

    def total(weight, shift):
        return jnp.sum(lax.scan(lambda x, _: (least(x), weight * x), shift, length=2)[1])

    with pytest.raises(TypeError, match="have no gradient"):
        jax.eval_shape(jax.jacfwd(jax.grad(total), 1), 1.0, 0.5)


def test_a_differentiated_step_still_stores_what_it_computes_once():
    """Computed twice, a value may round in two ways, and the search would go astray."""
    step = differentiable(jax.jit(lambda x: compute_once(3 * x)))
    with je.layout("in_turn"):
        program = bare(jax.make_jaxpr(lambda x: jax.jvp(step, [x], [x]))(1.0))
    stores = [each for each in equations(program) if each.primitive.name in STORES]
    assert any(kind_of(var).dtype == np.float32 for each in stores for var in each.outvars)


@pytest.mark.parametrize("axes", [(0, 0), (0, 1), (0, None), (None, 0)])
def test_under_vmap_each_value_moves_as_its_own_other(axes):
    value, other, move = np.float32(np.random.default_rng(0).random((3, 2, 2)))

    def items(array, axis):
        return np.stack([array, array]) if axis is None else np.moveaxis(array, axis, 0)

    found = jax.jvp(jax.vmap(moving_as, axes), (value, other), (value, move))
    np.testing.assert_array_equal(found[0], items(value, axes[0]))
    np.testing.assert_array_equal(found[1], items(move, axes[1]))
