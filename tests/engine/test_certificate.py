"""`argmin`'s gradients against differences of the true solution, over seeded families of problems.

The kind of problem and its units are data, so that all of one dtype share a program.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy.optimize import brentq

import jaxevo as je

EACH = 24


def soft(a, b):
    return np.sign(a) * max(abs(a) - b, 0)


def root(function):
    return brentq(function, -9, 9, xtol=1e-15, rtol=1e-15)


def bowl(z, *centre):
    return jnp.sum((z - jnp.array(centre)) ** 2)


# For each: the objective of z, a in (-1, 1) and b in (0.2, 1); then z at its minimum.
SMOOTH = {
    "coupled": (
        lambda z, a, b: (z[0] + b * z[1] - a) ** 2 + 0.01 * (z[1] - a**2) ** 2,
        lambda a, b: [a - b * a**2, a**2],
    ),
    "banana": (
        lambda z, a, b: (a - z[0]) ** 2 + 100 * b * (z[1] - z[0] ** 2) ** 2,
        lambda a, b: [a, a**2],
    ),
    "exponential": (
        lambda z, a, b: jnp.exp(z[0]) + (z[0] - a) ** 2 + 1e3 * jnp.log(jnp.cosh(z[1] - a * b)),
        lambda a, b: [root(lambda z: np.exp(z) + 2 * (z - a)), a * b],
    ),
    "cancelling": (
        lambda z, a, b: z[0] ** 2 - 2 * a * z[0] + a**2 + jnp.expm1(z[1]) ** 2 + 50 * b,
        lambda a, b: [a, 0],
    ),
    "fit": (
        lambda z, a, b: jnp.mean((z[0] + z[1] * TIMES - a * jnp.exp(-b * TIMES) - NOISE) ** 2),
        lambda a, b: np.polyfit(TIMES, a * np.exp(-b * TIMES) + NOISE, 1)[::-1],
    ),
    "held by a bound": (
        lambda z, a, b: (z[0] - 3 - a) ** 2 + (z[1] - b * z[0] / 2) ** 2,
        lambda a, b: [min(3 + a, 3), b * min(3 + a, 3) / 2],
    ),
}
ROUGH = {
    "lasso": (
        lambda z, a, b: bowl(z, a, a) / 2 + b * abs(z[0]),
        lambda a, b: [soft(a, b), a],
    ),
    "barely a lasso": (
        lambda z, a, b: bowl(z, a + 0.999 * b, a) / 2 + b * abs(z[0] - a * 1.0001),
        lambda a, b: [a * 1.0001 + soft(0.999 * b - 1e-4 * a, b), a],
    ),
    "fused": (
        lambda z, a, b: bowl(z, a, 0) / 2 + b * abs(z[0] - z[1]) / 2,
        lambda a, b: [(a + soft(a, b)) / 2, (a - soft(a, b)) / 2],
    ),
    "kink beside a steep variable": (
        lambda z, a, b: abs(z[0] - a) + 1e3 * (z[1] - b) ** 2,
        lambda a, b: [a, b],
    ),
    "kink in a steep bowl": (
        lambda z, a, b: abs(z[0] - a) + 1e3 * bowl(z, a + 2e-4 * b * a, b),
        lambda a, b: [a, b],
    ),
    "kink near a bound": (
        lambda z, a, b: abs(z[0] - 2.98 - a / 99) + (z[1] - b) ** 2,
        lambda a, b: [2.98 + a / 99, b],
    ),
    "cone": (lambda z, a, b: jnp.sqrt(bowl(z, a, b)), lambda a, b: [a, b]),
    "power 1.5": (lambda z, a, b: abs(z[0] - a) ** 1.5 + (z[1] - b) ** 2, lambda a, b: [a, b]),
    "quartic": (lambda z, a, b: (z[0] - a) ** 4 + (z[1] - a) ** 2, lambda a, b: [a, a]),
    "turned quartic": (
        lambda z, a, b: (z[0] + z[1] - b) ** 2 + (z[0] - z[1] - a) ** 4,
        lambda a, b: [(b + a) / 2, (b - a) / 2],
    ),
    "step": (
        lambda z, a, b: bowl(z, 2 * a - 0.01, b) + 50 * (z[0] < a) + 50 * (z[0] > 1.5),
        lambda a, b: [np.clip(2 * a - 0.01, a, 1.5), b],
    ),
}
FAMILIES = SMOOTH | ROUGH
TIMES, NOISE = np.linspace(0, 2, 200), np.random.default_rng(1).normal(0, 0.3, 200)


def objective(x, a, b, kind, units, size):
    forms = [lambda *p, f=f: f(*p).astype(x.dtype) for f, _ in FAMILIES.values()]
    return size * jax.lax.switch(kind, forms, x / units, a, b)


def slopes(a, b, kind, units, size):
    def solve(a):
        space, data = je.Box(-3 * units, 3 * units, dtype=a.dtype), (a, b, kind, units, size)
        call = {"key": 0, "algorithm": je.SHADE(population=20), "max_evals": 3000, "history": 0}
        result = je.argmin(objective, space, args=data, **call)
        return result.x / units, result.status

    return jax.jacfwd(solve, has_aux=True)(a)


@pytest.mark.parametrize(
    ("dtype", "layout"), [(np.float32, "in_turn"), (np.float64, "side_by_side")]
)
def test_each_gradient_is_right_or_nan_and_the_smooth_ones_are_right(dtype, layout):
    rng, count = np.random.default_rng(0), EACH * len(FAMILIES)
    a, b = rng.uniform(-1, 1, count), rng.uniform(0.2, 1, count)
    plain = np.arange(count) % 3 == 0  # the others are badly scaled
    units = 10 ** (rng.uniform(-5, 5, (count, 2)) * ~plain[:, None])
    size, kinds = 10 ** (rng.uniform(-6, 6, count) * ~plain), np.arange(count) // EACH
    data = a.astype(dtype), b.astype(dtype), kinds, units.astype(dtype), size.astype(dtype)
    with je.layout(layout), jax.enable_x64(dtype == np.float64):
        found, status = jax.device_get(jax.jit(lambda: jax.lax.map(lambda p: slopes(*p), data))())

    refused = status == je.Status.NOT_STATIONARY
    np.testing.assert_array_equal(np.isnan(found).all(axis=1), refused)
    faults = []
    for row, name in enumerate(np.repeat(list(FAMILIES), EACH)):
        ends = [FAMILIES[name][1](a[row] + step, b[row]) for step in (1e-6, -1e-6)]
        true = np.subtract(*ends) / 2e-6
        if not (np.allclose(found[row], true, 2e-3, 2e-3) or (refused[row] and name in ROUGH)):
            faults.append((name, row, found[row].tolist(), true.tolist()))
    assert faults == []
    assert not refused[kinds == list(FAMILIES).index("lasso")].all()  # away from its kink


def test_a_valley_gives_the_shortest_move_whatever_its_direction_or_bend():
    def fun(x, a, steep, bend):
        return (x[0] + steep * x[1] + bend * x[1] ** 2 - a) ** 2

    def solve(a):
        call = {"key": 0, "algorithm": je.SHADE(population=20), "max_evals": 1000, "runs": 4}
        data = np.float32([10, 0.01, 1, 0]), np.float32([0, 0, 0.5, 0])
        return (x := je.argmin(fun, je.Box(-3, 3, shape=3), args=(a,), run_args=data, **call).x), x

    found, x = jax.jacfwd(solve, has_aux=True)(0.5)
    normal = np.c_[np.ones(4), [10, 0.01, 1 + x[2, 1], 0], np.zeros(4)]
    np.testing.assert_allclose(found, normal / np.sum(normal**2, axis=1)[:, None], atol=1e-4)


def test_a_nan_reaches_data_that_the_slope_does_not_depend_on():
    def first(a):
        call = {"key": 0, "algorithm": je.GA(population=20), "max_evals": 200}
        return je.argmin(lambda x: abs(x - a), je.Box(-3.0, 3.0), **call).x

    assert np.isnan(jax.grad(first)(0.7))


def best_rate(decayed, end):
    call = {"key": 0, "algorithm": je.GA(population=20), "max_evals": 200}
    return je.argmin(lambda rate: (decayed(rate) - end) ** 2, je.Box(0.1, 3.0), **call).x


def test_through_odeint():
    decayed = lambda rate: odeint(lambda y, t: -rate * y, 1.0, jnp.array([0.0, 1.0]))[1]  # noqa: E731
    assert jax.jit(jax.grad(partial(best_rate, decayed)))(0.5) == pytest.approx(-2, rel=1e-3)


def test_an_objective_with_only_a_reverse_rule_has_a_forward_derivative_too():
    decayed = jax.custom_vjp(lambda rate: jnp.exp(-rate))
    decayed.defvjp(lambda rate: (decayed(rate),) * 2, lambda value, slope: (-value * slope,))
    assert jax.jacfwd(partial(best_rate, decayed))(0.5) == pytest.approx(-2, rel=1e-3)
