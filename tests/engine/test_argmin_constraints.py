"""The derivative of a constrained optimum, against closed forms and differences of SLSQP's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize, nnls

import jaxevo as je
from jaxevo.engine.gradients.active_set import active_rows

N, EACH = 4, 16
SEARCH = {"key": 0, "algorithm": je.SQP(), "max_evals": 150, "history": 0}


def generated(rng):
    """A convex problem in which a ball, planes, an equality and bounds all have a part."""
    root = rng.normal(size=(N, N))
    return {
        "matrix": root @ root.T / N + 0.3 * np.eye(N),
        "pull": 2 * rng.normal(size=N),
        "radius": rng.uniform(0.8, 1.6),
        "planes": rng.normal(size=(3, N)),
        "level": rng.uniform(-0.3, 0.3),
        "lower": -rng.uniform(0.3, 1, N),
    }


def cost(x, p, xp=jnp):
    return x @ p["matrix"] @ x / 2 - p["pull"] @ x + xp.sum(xp.exp(x)) / 10


def limits(x, p, xp=jnp):
    return xp.append(p["planes"] @ x - 0.7, x @ x - p["radius"] ** 2)


def level(x, p):
    return x.sum() - p["level"]


def by_slsqp(p):
    rules = [
        {"type": "ineq", "fun": lambda x: -limits(x, p, np)},
        {"type": "eq", "fun": lambda x: level(x, p)},
    ]
    call = {"bounds": [(low, 2) for low in p["lower"]], "constraints": rules, "tol": 1e-15}
    found = minimize(cost, np.zeros(N), (p, np), "SLSQP", "3-point", **call)
    return np.append(found.x, found.fun)


@pytest.mark.halved
@pytest.mark.parametrize(
    ("dtype", "which"), [(np.float32, "in_turn"), (np.float64, "side_by_side")]
)
def test_generated_problems_against_differences_of_slsqp(dtype, which):
    rng = np.random.default_rng(0)
    problems, ways = ([generated(rng) for _ in range(2 * EACH)] for _ in range(2))

    def along(step, p, way):
        return jax.tree.map(lambda a, b: a + step * b, p, way)

    def solved(step, p, way):
        p = along(step, p, way)
        call = {"args": (p,), "constraints": limits, "equalities": level}
        result = je.argmin(cost, je.Box(p["lower"], 2.0), **call, **SEARCH)
        return jnp.append(result.x, result.fun), result

    data = jax.tree.map(lambda *rows: np.array(rows, dtype), *zip(problems, ways, strict=True))
    with je.layout(which), jax.enable_x64(dtype == np.float64):
        slope = jax.vmap(jax.jacrev(solved, has_aux=True), (None, 0, 0))
        found, result = jax.device_get(jax.jit(slope)(dtype(0), *data))
    assert np.all(result.status != je.Status.NOT_STATIONARY)
    for p, way, x, slope in zip(problems, ways, result.x, found, strict=True):
        below, here, above = (by_slsqp(along(step, p, way)) for step in (-1e-4, 0, 1e-4))
        np.testing.assert_allclose(x, here[:N], atol=2e-5)
        np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=5e-3, atol=5e-3)
        assert np.all(limits(x, p, np) <= 0)
        assert abs(level(x, p)) < 16 * np.finfo(dtype).eps


def bowl(z, *centre):
    return jnp.sum((z - jnp.array(centre)) ** 2)


def ball(z):
    return jnp.sum(z**2)


# For each: the objective, three constraints and two equalities of z in (-3, 3) and of a, which is
# 0.5 here; then each derivative of z that would be right.
REGULAR = {
    "inactive": (lambda z, a: (bowl(z, a, a**2), [ball(z) - 4]), [[1, 1]]),
    "an upper limit": (lambda z, a: (bowl(z, 2, a), [z[0] - 2 * a]), [[2, 1]]),
    "a linear cost on a ball": (
        lambda z, a: (3 * z[0] + 4 * z[1], [ball(z) - a**2]),
        [[-0.6, -0.8]],
    ),
    "a vertex": (
        lambda z, a: (-z[0] - z[1], [2 * z[0] + z[1] - a, z[0] + 2 * z[1] - 1]),
        [[2 / 3, -1 / 3]],
    ),
    "a curved vertex, in far apart units": (
        lambda z, a: (-z[0] - z[1], [1e8 * (ball(z) - 1), z[0] - a]),
        [[1, -(3**-0.5)]],
    ),
    "a vertex on a bound": (lambda z, a: (-2 * z[0] - z[1], [z[0] + z[1] - a]), [[0, 1]]),
    "a concave cost": (lambda z, a: (-bowl(z, -0.6, -0.8), [ball(z) - a**2]), [[0.6, 0.8]]),
    "outside a ball": (lambda z, a: (bowl(z, 0.06, 0.08), [a**2 - ball(z)]), [[0.6, 0.8]]),
    "on a circle": (lambda z, a: (bowl(z, 2, a - 0.5), [], [ball(z) - 1]), [[0, 0.5]]),
    "an epigraph": (lambda z, a: (z[1], [(z[0] - a) ** 2 + a - z[1]]), [[1, 1]]),
    "weakly active": (lambda z, a: (bowl(z, a, a), [z[0] - 0.5]), [[0, 1], [1, 1]]),
    "said twice": (lambda z, a: (bowl(z, 2, 2), [z.sum() - a, 3 * z.sum() - 3 * a]), [[0.5, 0.5]]),
    "an equality said twice": (
        lambda z, a: (bowl(z, 2, 2), [z.sum() - a], [z.sum() - a, 2 * a - 2 * z.sum()]),
        [[0.5, 0.5]],
    ),
    "a bound said again": (lambda z, a: (bowl(z, 4, a), [z[0] - 3]), [[0, 1]]),
    "three through a point": (
        lambda z, a: (bowl(z, 2, 1.5), [z[0] - a, z[1] - a, z.sum() - 2 * a]),
        [[1, 1]],
    ),
    "two that part": (lambda z, a: (bowl(z, 2, 0), [z[0] - a, z[0] - 0.5]), [[1, 0], [0, 0]]),
    "a ball that touches a bound": (lambda z, a: (bowl(z, 6, a - 0.5), [ball(z) - 9]), [[0, 0.5]]),
    "a level edge": (lambda z, a: (-z.sum(), [z.sum() - a]), [[0.5, 0.5]]),
}
IRREGULAR = {
    "two that touch": (
        lambda z, a: (bowl(z, 2, a - 0.5), [z[0] - 1, ball(z) - 1]),
        [[0, 0.5]],
    ),
    "the corner of a diamond": (lambda z, a: (bowl(z, 2, a), [jnp.abs(z).sum() - a]), [[1, 0]]),
    "a maximum": (lambda z, a: (bowl(z, 2, 1.5), [z.max() - a]), [[1, 1]]),
    "no gradient": (lambda z, a: (bowl(z, 1, a), [], [(z[0] - a) ** 2]), [[1, 1]]),
    "a kink on an edge": (lambda z, a: (abs(z[0] - a) - z[1], [z[1] - a]), [[1, 1]]),
    "flat on an edge": (lambda z, a: ((z[0] - a) ** 4 - z[1], [z[1] - a]), [[1, 1]]),
    "a wall": (lambda z, a: (bowl(z, 2, a), [jnp.where(z[0] > a, 1, -1)]), [[1, 1]]),
    "infeasible": (lambda z, a: (bowl(z, a, a), [ball(z) + a]), []),
}
FAMILIES = REGULAR | IRREGULAR


def padded(family, z, a):
    value, constraints, equalities = (*family(z, a), [])[:3]
    return jnp.array([value, *[*constraints, -1, -1, -1][:3], *[*equalities, 0, 0][:2]], z.dtype)


def outputs(x, a, kind, units, sizes):
    forms = [lambda *p, f=f: padded(f, *p) for f, _ in FAMILIES.values()]
    return sizes * jax.lax.switch(kind, forms, x / units, a)


def slopes(kind, units, sizes, key):
    def solve(a):
        result = je.argmin(
            lambda *p: outputs(*p)[0],
            je.Box(-3 * units, 3 * units),
            constraints=lambda *p: outputs(*p)[1:4],
            equalities=lambda *p: outputs(*p)[4:],
            args=(a, kind, units, sizes),
            **SEARCH | {"key": key, "max_evals": 400},
        )
        return result.x / units, result.status

    return jax.jacfwd(solve, has_aux=True)(units.dtype.type(0.5))


@pytest.mark.halved
@pytest.mark.parametrize(
    ("dtype", "which"), [(np.float64, "in_turn"), (np.float32, "side_by_side")]
)
def test_each_kind_of_constraint_gives_its_stated_derivative_or_fails(dtype, which):
    rng, count = np.random.default_rng(0), EACH * len(FAMILIES)
    plain = np.arange(count)[:, None] % 2 == 0  # the others are badly scaled
    units = 10 ** (rng.uniform(-3, 3, (count, 2)) * ~plain)
    sizes = 10 ** (rng.uniform(-3, 3, (count, 6)) * ~plain * [1, 1, 1, 1, 0, 0])
    data = np.arange(count) // EACH, units.astype(dtype), sizes.astype(dtype), np.arange(count)
    with je.layout(which), jax.enable_x64(dtype == np.float64):
        found, status = jax.device_get(jax.jit(lambda: jax.lax.map(lambda p: slopes(*p), data))())

    failed = np.isin(status, [je.Status.NOT_STATIONARY, je.Status.INFEASIBLE])
    np.testing.assert_array_equal(np.isnan(found).all(axis=1), failed)
    faults = []
    for row, name in enumerate(np.repeat(list(FAMILIES), EACH)):
        is_right = any(np.allclose(found[row], true, 2e-3, 2e-3) for true in FAMILIES[name][1])
        if name == "a level edge" and not failed[row]:  # the shortest move depends on the units
            is_right = abs(found[row].sum() - 1) < 5e-3
        if not (is_right or (failed[row] and name in IRREGULAR)):
            faults.append((name, row, found[row].tolist(), status[row]))
    assert faults == []
    assert np.all(status[-EACH:] == je.Status.INFEASIBLE)


@pytest.mark.alternating
def test_second_derivatives_of_a_maximum_on_a_ball_in_every_order_of_modes(x64, layout):
    def true(p):
        length = jnp.linalg.norm(p[:2])
        return p[2] * p[0] / length + p[2] * length

    def solved(p):
        inside = lambda x: ball(x) - p[2] ** 2  # noqa: E731
        result = je.argmax(
            lambda x: x @ p[:2], je.Box(-3, 3, shape=2), constraints=inside, **SEARCH
        )
        return result.x[0] + result.fun

    modes = (jax.jacrev, jax.jacfwd) if layout == "in_turn" else (jax.jacrev, jax.jacrev)
    p = jnp.array([0.6, -1.1, 1.5])
    found = jax.jit(modes[1](modes[0](solved)))(p)
    np.testing.assert_allclose(found, jax.hessian(true)(p), atol=1e-9)


def test_the_active_rows_are_independent_and_give_the_projection(x64):
    rng = np.random.default_rng(0)
    goals, rows = 3 * rng.normal(size=(200, 5)), rng.normal(size=(200, 12, 5))
    excess = -rng.uniform(0, 1, (200, 12)) * (rng.uniform(size=(200, 12)) < 0.7)
    rows[:, 1], excess[:, 1] = 2 * rows[:, 0], 2 * excess[:, 0]
    find = jax.vmap(lambda *p: active_rows(*p, np.zeros(12, bool), np.full(12, 1e-14)))
    active, is_known = jax.device_get(jax.jit(find)(goals, rows, excess))
    assert is_known.all()
    for goal, a, c, used in zip(goals, rows, excess, active, strict=True):
        point = goal - np.linalg.pinv(a[used]) @ (a[used] @ goal + c[used])
        assert np.linalg.matrix_rank(a[used]) == used.sum()
        assert np.all(a @ point + c < 1e-9)
        assert not used.any() or nnls(a[used].T, goal - point)[1] < 1e-9
