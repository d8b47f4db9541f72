"""Derivatives through a user's own scan of ask and tell, against central differences."""

import functools
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxevo as je
from jaxevo import ops
from jaxevo.fast.control import repeat
from jaxevo.fast.derivatives import differentiable
from jaxevo.studies.names import ALGORITHMS
from tests.helpers import by_scan, counting_compiles, sphere, thorough

pytestmark = pytest.mark.usefixtures("x64")

SMOOTH, SOME_BAD, ALL_NAN, LEVEL, IN_A_CORNER = CASES = range(5)
SETTINGS, DATA, START, SCALE = range(4)  # what each of the four inputs moves
USUAL = "CMAES", "SHADE"
SPECIAL = {
    "Polished": je.Polished(
        algorithm=je.GA(population=8), local_search=ops.SolisWets(n_it=20), evals=20
    ),
    "Restarts": je.Restarts(algorithm=je.PSO(population=8), stall_evals=16),
    # By the paper's criterion small broods can tie, and then rounding makes differences jump.
    "CCO": je.CCO(population=8, criterion="best_child"),
    "CMAES": je.CMAES(population=8, max_growth=2),
    "OpenES": je.OpenES(population=8, sigma=0.3),
    "PGPE": je.PGPE(population=8, sigma=0.3),
    "SQP": je.SQP(population=8, gradient="differences"),
    "Relay": je.Relay(population=8, gradient="differences"),
}
VARIANTS = {
    "diagonal": je.CMAES(population=8, diagonal=True, stagnation="grow"),
    "adaptive_NSGA2": je.NSGA2(population=8, self_adaptive=True),
    "bounded_sbx": je.GA(
        population=8, crossover=functools.partial(ops.sbx, mode="bounded", eta=3.0)
    ),
}
EXAMPLE = str(Path(__file__).parents[2] / "examples" / "learn_a_setting.py")
ON_A_GRID = "IMDM", "MCPC"  # whose points move in steps


def algorithm_named(name):
    return (SPECIAL | VARIANTS).get(name) or ALGORITHMS[name](population=8)


def landscape(x, shift, case, several):
    """Its minimum is on a bound."""
    value = jnp.sum(jnp.array([1, 2, 3]) * (x - shift - jnp.array([0.3, 2.5, -0.4])) ** 2)
    value += jnp.sin(3 * x[0])
    value = jnp.stack([value, x @ x]) if several else value
    holes = jnp.where(x[0] > 0.3, jnp.nan, jnp.where(x[2] > 0.5, jnp.inf, value))
    return jnp.select(
        [case == SOME_BAD, case == ALL_NAN, case == LEVEL], [holes, jnp.nan, 1], value
    )


def travels(algorithm, inputs, case, key=1, steps=12, limit=None):
    """A smooth function of every point that a search asks for, and of its result."""
    algorithm = jax.tree.map(
        lambda rate: (
            rate * (1 + inputs[SETTINGS]) if isinstance(rate, float) and rate != 1 else rate
        ),
        algorithm,
    )
    scale = 1 + inputs[SCALE]
    budget = 80 if isinstance(algorithm, je.Polished) else 100 * steps
    search = je.AskTell(algorithm, je.Box(-2 * scale, 2 * scale, shape=3), max_evals=budget)
    fun = jax.vmap(lambda x: landscape(x / scale, inputs[DATA], case, algorithm.several_objectives))

    def limits(x):
        return {} if limit is None else {"constraints": jax.vmap(limit)(x)}

    def step(state, _):
        x, mask, state = search.ask(state)
        return search.tell(state, fun(x), **limits(x)), jnp.sum(mask[:, None] * jnp.sin(x))

    x = search.first(key) * (1 + inputs[START])  # at 0, the very points that `first` gave
    x = jnp.where(case == IN_A_CORNER, 2 * scale, x)  # equal parents, on their bounds
    state, sums = lax.scan(step, search.init(key, x, fun(x), **limits(x)), length=steps)
    return jnp.sum(sums) + jnp.sum(search.result(state).x)


def differences(function, size, step):
    steps = step * np.eye(size)
    return np.array([(function(each) - function(-each)) / (2 * step) for each in steps])


def assert_matches_differences(value_and_grad, step=1e-6, tolerance=1e-6, size=4):
    gradient = value_and_grad(np.zeros(size))[1]
    expected = differences(lambda inputs: value_and_grad(inputs)[0], size, step)
    assert np.all(np.isfinite(expected))
    np.testing.assert_allclose(gradient, expected, atol=tolerance * (1 + np.abs(expected).max()))
    return gradient


@pytest.mark.alternating
@pytest.mark.parametrize(
    "name", [*USUAL, *thorough(*sorted({*ALGORITHMS, *VARIANTS} - {*USUAL, *ON_A_GRID, "CHC"}))]
)
def test_the_gradient_is_that_of_central_differences(name, layout):
    # The probes of a descent are differences themselves, whose rounding drowns a smaller step.
    # SHADE draws its rates in float32, with the same effect.
    coarse = {"step": 1e-4, "tolerance": 2e-3} if name in ("SHADE", "SQP", "Relay") else {}
    steps = 6 if name in ("SQP", "Relay") else 12
    function = functools.partial(travels, algorithm_named(name), steps=steps)
    both = jax.jit(jax.value_and_grad(function))
    for case in CASES:
        gradient = assert_matches_differences(lambda inputs: both(inputs, case), **coarse)  # noqa: B023
        assert case != SMOOTH or (gradient[START] != 0 and gradient[SCALE] != 0)


@pytest.mark.alternating
@pytest.mark.parametrize("name", ["CMAES", *thorough(*sorted({*ALGORITHMS} - {"CMAES"}))])
def test_forward_mode_agrees_with_reverse_mode(name, layout):
    function, direction = functools.partial(travels, algorithm_named(name)), jnp.arange(1.0, 5.0)

    @jax.jit
    def both(case):
        of_inputs = functools.partial(function, case=case)
        forward = jax.jvp(of_inputs, [jnp.zeros(4)], [direction])[1]
        return forward, jax.grad(of_inputs)(jnp.zeros(4)) @ direction

    for case in CASES:
        forward, reverse = map(float, both(case))
        assert np.isfinite(forward)
        assert forward == pytest.approx(reverse, rel=1e-5, abs=1e-9)


@pytest.mark.thorough
def test_the_points_of_chc_grow_with_the_space(layout):
    """It mates by the last bits of its members, so differences would see only jumps."""

    def best(scale):
        search = je.AskTell(je.CHC(population=8), je.Box(-scale, scale, shape=3))
        return search.result(by_scan(search, lambda x: sphere(x / scale - 0.3), 0, 30)).x

    x, growth = jax.jit(lambda: jax.jvp(best, [2.0], [2.0]))()
    np.testing.assert_allclose(growth, x, rtol=1e-9)


@pytest.mark.thorough
def test_through_the_restarts_of_cma_es(layout):
    def spread(inputs):
        algorithm = je.CMAES(population=6, max_growth=4, sigma=0.2 + inputs[0])
        search = je.AskTell(algorithm, je.Box(-2.0, 2.0, shape=2))
        state = by_scan(search, lambda x: jnp.floor(x[0]) ** 2, 0, 150)
        return jnp.sum(jnp.sin(state.points)), state.record.run.state.restarts

    both = jax.jit(jax.value_and_grad(spread, has_aux=True))
    assert both(np.zeros(1))[0][1] >= 2
    gradient = assert_matches_differences(lambda at: (both(at)[0][0], both(at)[1]), 1e-7, size=1)
    assert gradient != 0


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["SQP", "CMAES", "SHADE", "Annealing"])
def test_with_a_constraint(name, layout):
    function = functools.partial(travels, algorithm_named(name), steps=4, limit=lambda x: x @ x - 4)
    both = jax.jit(jax.value_and_grad(function))
    assert_matches_differences(lambda inputs: both(inputs, SMOOTH), 1e-4, 2e-3)
    assert all(np.all(np.isfinite(both(np.zeros(4), case)[1])) for case in CASES)


@pytest.mark.alternating
@pytest.mark.parametrize("dtype", [np.float32, *thorough(np.float64)])
def test_shade_weighs_the_gains_of_infeasible_points_with_their_derivative(dtype, layout):
    """Between powers of two a cost is linear in the violation, so the weights are known."""
    before, gains = np.array([1.9, 1.5, 1.7, 1.8]), np.array([0.4, 0.1, 0.2, 0.3])

    def remembered(gains):
        search, zeros = je.AskTell(je.SHADE(population=4), je.Box(-1, 1, dtype=dtype)), np.zeros(4)
        state = search.init(0, search.first(0), zeros, constraints=before / 2**20)
        later = search.tell(state, zeros, constraints=(before - gains) / 2**20)
        return later.record.run.state.memory.cr[0], state.record.run.state.used.cr

    modes = jax.jacfwd, jax.jacrev
    for slopes, cr in jax.jit(lambda: [m(remembered, has_aux=True)(gains) for m in modes])():
        expected = (cr - np.average(cr, weights=gains)) / gains.sum()
        np.testing.assert_allclose(slopes, expected, atol=1e-4 * np.abs(expected).max())


def last_mean(sigma, key):
    search = je.AskTell(je.OpenES(population=4, sigma=sigma), je.Box(-2.0, 2.0, shape=2))
    return jnp.sum(by_scan(search, sphere, key, 3).points)


@pytest.mark.parametrize(
    "name", ["grad_of_jit_of_vmap", *thorough("vmap_of_grad", "eager", "remat")]
)
def test_with_other_transformations_and_the_layout_left_open(name):
    keys = jax.random.split(jax.random.key(0), 3)
    total = jax.jit(lambda sigma: jnp.sum(jax.vmap(last_mean, (None, 0))(sigma, keys)))
    gradients = {
        "grad_of_jit_of_vmap": jax.grad(total),
        "vmap_of_grad": lambda sigma: jax.vmap(jax.grad(last_mean), (None, 0))(sigma, keys).sum(),
        "eager": lambda sigma: sum(jax.grad(last_mean)(sigma, key) for key in keys),
        "remat": jax.jit(jax.grad(jax.checkpoint(total))),
    }
    (expected,) = differences(lambda step: total(0.1 + step[0]), 1, 1e-6)
    assert gradients[name](0.1) == pytest.approx(expected, rel=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["CMAES", "SHADE", "SelfAdaptiveSBX", "RCMA"])
def test_over_seeds_and_cases_at_once(name, layout):
    def total(inputs):
        one = functools.partial(travels, algorithm_named(name), inputs, steps=6)
        return jnp.sum(jax.vmap(one)(jnp.array(CASES), jax.random.split(jax.random.key(0), 5)))

    coarse = (1e-4, 2e-3) if name == "SHADE" else ()
    assert_matches_differences(jax.jit(jax.value_and_grad(jax.jit(total))), *coarse)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["CMAES", "SHADE", "SelfAdaptiveSBX", "RCMA", "PGPE"])
def test_float32_is_near_float64(name, layout):
    """The two draw the same points to float32's digits, and a few steps select the same."""
    function = jax.jit(jax.grad(functools.partial(travels, algorithm_named(name), steps=3)))
    with jax.enable_x64(False):
        narrow = np.array([function(np.zeros(4, np.float32), case) for case in CASES])
    wide = np.array([function(np.zeros(4), case) for case in CASES])
    assert narrow.dtype == np.float32
    np.testing.assert_allclose(narrow, wide, atol=1e-3 * np.abs(wide).max())


@pytest.mark.thorough
def test_a_second_derivative(layout):
    slope = jax.jit(jax.value_and_grad(lambda at: jax.grad(last_mean)(0.1 + at[0], 0) ** 2))
    assert_matches_differences(slope, size=1)


@pytest.mark.thorough
def test_a_second_derivative_in_float32_through_a_power(layout):
    def total(eta):
        algorithm = je.GA(population=8, crossover=functools.partial(ops.sbx, eta=eta))
        search = je.AskTell(algorithm, je.Box(-2.0, 2.0, shape=2))
        return jnp.sum(by_scan(search, sphere, 0, 3).points)

    with jax.enable_x64(False):
        slope = jax.jit(jax.value_and_grad(lambda at: jax.grad(total)(2 + at[0])))
        assert abs(assert_matches_differences(slope, 1e-2, 1e-4, size=1)[0]) > 1e-3


@pytest.mark.thorough
def test_a_loop_in_python_compiles_its_derivative_once():
    def after(sigma, steps):
        search = je.AskTell(je.OpenES(population=4, sigma=sigma), je.Box(-2.0, 2.0, shape=2))
        state = search.init(0, search.first(0), jnp.arange(4.0))
        for _ in range(steps):
            state = search.tell(state, jnp.sum(state.points**2, axis=1))
        return jnp.sum(state.points)

    jax.grad(after)(0.1, 4)
    with counting_compiles() as compiles:
        assert float(jax.grad(after)(0.2, 7)) != 0
    assert compiles() == 0


def test_an_operator_may_close_over_what_is_learnt():
    @jax.jit
    def spread(inputs):
        def mutation(key, x, space, rate):
            return x * (0.9 + inputs[0])

        search = je.AskTell(je.Annealing(population=2, mutations=[mutation]), je.Box(-2.0, 2.0))
        return jnp.sum(by_scan(search, sphere, 0, 2).points)

    with je.layout("in_turn"):
        assert assert_matches_differences(jax.value_and_grad(spread), size=1) != 0


def test_the_objectives_own_nan_slope_is_never_taken_for_zero():
    def fun(x):  # its value is finite everywhere, and in reverse mode its slope is NaN below 0
        return (x + 3) ** 2 + jnp.where(x > 0, jnp.sqrt(x), 0)

    def total(inertia):
        search = je.AskTell(je.PSO(population=8, inertia=inertia), je.Box(-2.0, 2.0))
        return jnp.sum(fun(by_scan(search, fun, 0, 3).points))

    with je.layout("in_turn"):
        assert np.isnan(jax.jit(jax.grad(total))(0.7))


def test_only_the_derivative_takes_the_plain_form():
    step = differentiable(jax.jit(lambda x: je.fast.update_if(x > 0, jnp.sin, x)))
    with je.layout("in_turn"):
        assert "while" in jax.jit(step).lower(1.0).as_text()
        assert "while" not in jax.jit(jax.value_and_grad(step)).lower(1.0).as_text()


@pytest.mark.parametrize(
    "discarded",
    [
        lambda x: jnp.sqrt(x - 2),
        lambda x: (x - 2) / (x - 2),
        lambda x: jnp.log(x - 2),
        lambda x: x * jnp.inf,
        lambda x: jnp.linalg.cholesky(-x * jnp.eye(2))[1, 1],
    ],
)
def test_what_a_step_discards_adds_nothing(discarded):
    step = jax.jit(lambda x: jnp.where(x > 0, x**2, discarded(x)))
    assert np.isnan(jax.jit(jax.grad(step))(2.0))
    assert jax.jit(jax.grad(differentiable(step)))(2.0) == 4


def test_a_loop_takes_its_own_number_of_turns_under_vmap():
    power = lambda x, count: repeat(count, lambda _, so_far: so_far * x, x, most=3)  # noqa: E731
    powers = differentiable(jax.jit(jax.vmap(power, (None, 0))))
    slopes = jax.jit(jax.jacrev(powers))(2.0, jnp.arange(4, dtype=np.int32))
    assert slopes.tolist() == [1, 4, 12, 32]


def test_a_loop_with_no_bound_has_forward_mode_and_names_itself_in_reverse():
    def doubled(x, limit):
        return lax.while_loop(lambda y: y < jnp.minimum(limit, 100), lambda y: 2 * y, x)

    step = jax.jit(lambda x, limit: je.fast.update_if(x > 0, lambda x: doubled(x, limit), x))
    of_x = lambda x: differentiable(step)(x, jnp.inf)  # noqa: E731
    assert jax.jvp(of_x, [1.0], [1.0]) == (128, 128)
    with pytest.raises(ValueError, match="while_loop"):
        jax.grad(of_x)(1.0)


def test_the_example_learns_from_a_few_seeds():
    with jax.enable_x64(False):
        found, fresh = runpy.run_path(EXAMPLE), jax.random.split(jax.random.key(1), 16)
        alphas = found["train"](jax.random.key(0), updates=16, seeds=2)
        before, after = (found["loss"](alpha, fresh) for alpha in (1.05, alphas[-1]))
    assert after < 2.25 < 2.4 < before


@pytest.mark.thorough
def test_the_example_reaches_its_stated_loss():
    with jax.enable_x64(False):
        found = runpy.run_path(EXAMPLE, run_name="__main__")
    assert found["after"] < 2.0 < 2.5 < found["before"]
