"""`argmin` as pipelines use it: with failed items, modules, solvers and discrete parts."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxevo as je

SEARCH = {"key": 0, "algorithm": je.SHADE(population=12), "max_evals": 1500, "history": 0}
FAILED = je.Status.NOT_STATIONARY

# The least value of each is a**2, at z = a.
KINDS = {
    "smooth": lambda z, a: jnp.sum((z - a) ** 2) + a**2,
    "flat": lambda z, a: jnp.sum((z - a) ** 4) + a**2,
    "very flat": lambda z, a: (z[0] - a) ** 6 + (z[1] - a) ** 2 + a**2,
    "kink": lambda z, a: jnp.abs(z[0] - a) + (z[1] - a) ** 2 + a**2,
    "kink in a steep bowl": lambda z, a: jnp.abs(z[0] - a) + 1e3 * jnp.sum((z - a) ** 2) + a**2,
    "cone": lambda z, a: jnp.linalg.norm(z - a) + a**2,
    "undefined": lambda z, a: jnp.sqrt(-1 - (a * z[0]) ** 2),
}


def of_every_kind(a, on_failure):
    fun = lambda z, a, kind: jax.lax.switch(kind, list(KINDS.values()), z, a)  # noqa: E731
    call = {"args": (a,), "run_args": (np.arange(len(KINDS)),), "runs": len(KINDS)}
    return je.argmin(fun, je.Box(-3, 3, shape=2), on_failure=on_failure, **call, **SEARCH)


@pytest.mark.alternating
@pytest.mark.parametrize(("on_failure", "failure"), [("nan", np.nan), ("zero", 0)])
def test_a_failed_run_spoils_no_other_and_fun_needs_no_hessian(layout, on_failure, failure):
    def outputs(a):
        result = of_every_kind(a, on_failure)
        return jnp.stack([result.x[:, 0], result.fun]), result.status

    both = jax.jit(lambda a: [mode(outputs, has_aux=True)(a) for mode in (jax.jacfwd, jax.jacrev)])
    for (of_x, of_fun), status in both(0.7):
        assert status.tolist() == [je.Status.BUDGET_SPENT, *[FAILED] * 5, je.Status.NO_FINITE_VALUE]
        np.testing.assert_allclose(of_x, [1, *[failure] * 6], atol=1e-4)
        np.testing.assert_allclose(of_fun[:3], 1.4, atol=1e-3)
        assert all(
            np.allclose(s, 1.4, 1e-3) or np.allclose(s, failure, equal_nan=True) for s in of_fun
        )


def test_a_second_derivative_is_unknown_where_the_first_is():
    curvature = jax.jit(jax.jacfwd(jax.jacfwd(lambda a: of_every_kind(a, "nan").x[:, 0])))(0.7)
    np.testing.assert_allclose(curvature, [0, *[np.nan] * 6], atol=1e-4)


@pytest.mark.halved
@pytest.mark.parametrize(("dtype", "most"), [(np.float32, 14), (np.float64, 30)])
def test_a_stiff_penalty_gives_the_true_derivative_or_fails(dtype, most):
    weights = np.repeat(10.0 ** np.linspace(2, most, 25), 4).astype(dtype)
    offsets = np.tile([0, 0, 1, 1000], 25).astype(dtype)

    def solved(p):
        def fun(x, weight, offset):
            return jnp.sum((x - p) ** 2) + weight * (jnp.sum(x) - 1) ** 2 + offset

        call = {"run_args": (weights, offsets), "runs": len(weights)}
        result = je.argmin(fun, je.Box(-3, 3, shape=2), **call, **SEARCH)
        return result.x[:, 0], result.status

    with jax.enable_x64(dtype == np.float64):
        found, status = jax.device_get(
            jax.jacfwd(solved, has_aux=True)(np.array([0.3, 0.4], dtype))
        )
    assert np.array_equal(np.isnan(found[:, 0]), status == FAILED)
    assert np.all(status[:8] != FAILED)
    np.testing.assert_allclose(found[status != FAILED, 0], 0.5, atol=0.02)


def test_a_valley_whose_value_is_mostly_rounding_is_still_one():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(40, 2, 4)).astype(np.float32)

    def solved(b):
        fun = lambda x, a: x @ (a.T @ a) @ x - 2 * (b @ a) @ x + b @ b  # noqa: E731
        return je.argmin(fun, je.Box(-9, 9, shape=4), run_args=(roots,), runs=40, **SEARCH).x

    found = np.asarray(jax.jacfwd(solved)(jnp.array([0.3, -0.2])))
    is_known = np.isfinite(found).all(axis=(1, 2))
    assert is_known.mean() > 0.9
    np.testing.assert_allclose(found[is_known], np.linalg.pinv(roots)[is_known], atol=1e-3)


def root_by_loop(y, close=1e-14):
    return jax.lax.while_loop(lambda r: abs(r**2 - y) > close, lambda r: (r + y / r) / 2, y)


@pytest.mark.alternating
def test_a_while_loop_in_the_objective_and_a_constraint_to_second_order(x64, layout):
    def solved(a):  # x[0] = a**2, and x[1] = a**4 on the constraint
        fun = lambda x: (root_by_loop(x[0]) - a) ** 2 - root_by_loop(x[1])  # noqa: E731
        below = lambda x: root_by_loop(x[1]) - a**2  # noqa: E731
        return je.argmin(fun, je.Box(0.1, 9, shape=2), constraints=below, **SEARCH).x.sum()

    first, second = jax.jit(jax.value_and_grad(jax.grad(solved)))(1.2)
    assert (first, second) == pytest.approx((2 * 1.2 + 4 * 1.2**3, 2 + 12 * 1.2**2))


TIMES = np.linspace(0.2, 2, 6)


@pytest.mark.alternating
@pytest.mark.parametrize(
    "adjoint",
    [
        diffrax.RecursiveCheckpointAdjoint,
        *(
            pytest.param(each, marks=pytest.mark.thorough)
            for each in (diffrax.ForwardMode, diffrax.BacksolveAdjoint, diffrax.DirectAdjoint)
        ),
    ],
)
def test_a_fit_through_diffrax_has_the_derivative_of_the_exact_solution(x64, layout, adjoint):
    noisy = np.exp(-0.8 * TIMES) + np.random.default_rng(0).normal(0, 0.03, len(TIMES))

    def by_solver(rate, factor):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: -args[0] * args[1] * y),
            diffrax.Bosh3(),
            *(0.0, 2.0, 0.1, 1.0, (rate, factor)),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
            adjoint=adjoint(),
            max_steps=1024,
        ).ys

    def fitted(data, factor):
        fun = lambda rate: jnp.sum((by_solver(rate, factor) - data) ** 2)  # noqa: E731
        return (result := je.argmin(fun, je.Box(0.1, 3.0), **SEARCH | {"max_evals": 200})).x, result

    slope = jax.jit(jax.grad(fitted, (0, 1), has_aux=True))
    (of_data, of_factor), result = jax.device_get(slope(noisy, 1.0))
    curve = np.exp(-result.x * TIMES)
    second = np.sum(TIMES**2 * curve * (2 * curve - noisy))
    np.testing.assert_allclose(of_data, -TIMES * curve / second, rtol=1e-3)
    assert of_factor == pytest.approx(-result.x, rel=1e-3)


def test_differences_of_a_gradient_give_a_first_derivative_and_refuse_a_second():
    def on_host(function, x):
        return jax.pure_callback(function, jax.typeof(x), x, vmap_method="expand_dims")

    exp = jax.custom_jvp(lambda x: on_host(np.exp, x))
    exp.defjvps(lambda move, value, x: on_host(np.exp, x) * move)

    def solved(a):
        return je.argmin(lambda x: exp(x) - a * x, je.Box(-3, 3), **SEARCH | {"max_evals": 99}).x

    assert jax.grad(solved)(2.0) == pytest.approx(1 / 2, rel=1e-3)
    with pytest.raises(TypeError, match="argmin cannot differentiate"):
        jax.eval_shape(jax.grad(jax.grad(solved)), 2.0)


@pytest.mark.parametrize("through", ["x", "a"])
def test_what_has_no_derivative_is_refused_before_any_evaluation(through):
    calls = []

    def opaque(value):
        return jax.pure_callback(
            lambda v: calls.append(v) or v, value, value, vmap_method="sequential"
        )

    def solved(a):
        fun = {"x": lambda x: (opaque(x) - a) ** 2, "a": lambda x: (x - opaque(a)) ** 2}[through]
        return je.argmin(fun, je.Box(-3, 3), **SEARCH).x

    with pytest.raises(TypeError, match=r"argmin cannot differentiate.*custom_jvp"):
        jax.grad(solved)(1.0)
    assert calls == []


class Repeated(eqx.Module):
    net: eqx.nn.MLP
    times: int

    def __call__(self, y):
        for _ in range(self.times):
            y = self.net(y)
        return y


@pytest.mark.halved
@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_a_module_in_args_gets_the_gradient_of_the_direct_formula(library):
    if library == "equinox":
        model = Repeated(eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=jax.random.key(0)), 2)
        grad = eqx.filter_grad
    else:
        # Flax 0.12.12 imports a private name that JAX 0.12.2 no longer has.
        nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
        model, grad = nnx.Sequential(nnx.Linear(2, 2, rngs=nnx.Rngs(0)), nnx.tanh), nnx.grad

    def fun(x, model, kind):
        return jnp.sum((x - {"direct": model}[kind](jnp.ones(2))) ** 2)

    def loss(model):
        return je.argmin(fun, je.Box(-3, 3, shape=2), args=(model, "direct"), **SEARCH).x.sum()

    found, true = grad(loss)(model), grad(lambda model: model(jnp.ones(2)).sum())(model)
    for own, other in zip(*map(jax.tree.leaves, (found, true)), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-5)


def test_each_run_may_have_its_own_module():
    keys = jax.random.split(jax.random.key(0), 3)
    models = eqx.filter_vmap(lambda key: eqx.nn.MLP(1, "scalar", 4, 1, key=key))(keys)
    fun = lambda x, model: (x - model(jnp.ones(1))) ** 2  # noqa: E731
    result = je.minimize(fun, je.Box(-3, 3), run_args=(models,), runs=3, **SEARCH)
    true = eqx.filter_vmap(lambda model: model(jnp.ones(1)))(models)
    np.testing.assert_allclose(result.x, true, atol=1e-4)


@pytest.mark.alternating
def test_a_mixed_point_holds_its_choices_and_follows_their_options(layout):
    def solved(p):
        parts = {"a": je.Box(-3, 3), "b": je.Choice(p[:3]), "c": je.Choice(3), "d": je.Box(p[3], 3)}
        fun = lambda x: (x["a"] - x["b"] * x["c"]) ** 2 + (x["b"] - 1) ** 2 - x["c"] + x["d"]  # noqa: E731
        call = SEARCH | {"algorithm": je.GA(population=20), "constraints": lambda x: x["a"] - p[4]}
        result = je.argmin(fun, je.Mixed(parts), **call)
        return jnp.stack([result.x["a"], result.x["b"], result.x["d"], result.fun])

    # b is the second option, c is 2, and a stops at p[4], 0.2 short of b * c.
    found = jax.jit(jax.jacrev(solved))(jnp.array([-2.0, 1.1, 2.5, 0.5, 2.0]))
    true = [[0, 0, 0, 0, 1], [0, 1, 0, 0, 0], [0, 0, 0, 1, 0], [0, 0.8 + 0.2, 0, 1, -0.4]]
    np.testing.assert_allclose(found, true, atol=1e-4)


@pytest.mark.alternating
def test_the_least_cost_of_an_assignment_has_that_assignment_as_its_gradient(layout):
    costs = np.random.default_rng(0).uniform(size=(5, 5)).astype(np.float32)

    def least(costs):
        total = lambda order: jnp.sum(costs[jnp.arange(5), order])  # noqa: E731
        return (result := je.argmin(total, je.Permutation(5), key=0, max_evals=600)).fun, result

    found, result = jax.grad(least, has_aux=True)(costs)
    np.testing.assert_array_equal(found, np.eye(5)[linear_sum_assignment(costs)[1]])
    assert (result.evals, result.status) == (600, je.Status.BUDGET_SPENT)


def test_a_variable_between_equal_bounds_follows_the_one_that_it_pushes_against():
    def solved(bounds):
        return je.argmin(
            lambda x: jnp.sum((x - np.array([2, 0])) ** 2), je.Box(*bounds), **SEARCH
        ).x

    found = jax.jacfwd(solved)(jnp.ones((2, 2)))
    np.testing.assert_array_equal(found, [[[0, 0], [1, 0]], [[0, 1], [0, 0]]])


def test_an_equality_beside_a_very_steep_variable_is_followed_or_fails():
    def solved(p):
        fun = lambda x, weight: weight * (x[0] - 0.3) ** 2 + (x[1] - 0.2) ** 2  # noqa: E731
        both = lambda x, _: jnp.stack([x[0] + x[1], x[0] - x[1]]) - p  # noqa: E731
        call = {"run_args": (np.float32([1, 1e4, 1e8, 1e12]),), "runs": 4, "equalities": both}
        return je.argmin(fun, je.Box(-1, 1, shape=2), x0=[0.3, 0.2], **call, **SEARCH).x

    found = np.asarray(jax.jacfwd(solved)(jnp.array([0.5, 0.1])))
    is_known = np.isfinite(found).all(axis=(1, 2))
    assert is_known[:2].all()
    assert np.allclose(found[is_known], [[0.5, 0.5], [0.5, -0.5]], atol=1e-3)


def test_a_failed_run_adds_nothing_through_its_option_or_at_second_order():
    def loss(p):
        space = je.Mixed({"a": je.Box(-3, 3), "b": je.Choice(p * np.array([1, 9]))})
        fun = lambda x, sign: jnp.sqrt(sign * (1 + (x["a"] - p**2) ** 2)) + x["b"]  # noqa: E731
        call = {"run_args": (np.float32([1, -1]),), "runs": 2, "algorithm": je.GA(population=20)}
        x = je.argmin(fun, space, on_failure="zero", **SEARCH | call).x
        return jnp.sum(x["a"] + x["b"])

    assert jax.jit(jax.value_and_grad(jax.grad(loss)))(0.7) == pytest.approx((2.4, 2), rel=1e-3)


def test_rules_count_even_where_the_whole_function_has_no_derivative():
    still = jax.custom_vjp(lambda a: a)
    still.defvjp(lambda a: (a, None), lambda _, slope: (slope,))

    def slope(factor):
        ruled = jax.custom_jvp(lambda a: a)
        ruled.defjvps(lambda move, value, a: factor * move)
        fun = lambda x, a, b: (root_by_loop(x, 1e-5) - ruled(a) - still(b)) ** 2  # noqa: E731
        return jax.grad(lambda a: je.argmin(fun, je.Box(0.1, 9), args=(a, 0.0), **SEARCH).x)(1.2)

    assert [slope(1), slope(3)] == pytest.approx([2.4, 7.2], rel=1e-3)
