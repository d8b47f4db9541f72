"""Descents with many variables or constraints, and the warnings where a search is weaker."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxevo as je
from jaxevo.algorithms.abilities import Sizes, Weakens
from jaxevo.algorithms.default import weaknesses_of_the_default
from jaxevo.algorithms.newton.curvature import Compact, LargeHessian
from jaxevo.algorithms.newton.interior import Program
from jaxevo.algorithms.newton.large_step import _twins
from jaxevo.engine.api import call
from jaxevo.engine.plan.origin import Origin
from tests.helpers import sphere

pytestmark = pytest.mark.usefixtures("quick_compile")


def learnt(form, rng, n):
    """The form after some steps on a quadratic, and those steps."""
    root = rng.normal(size=(n, n))
    true, curvature, steps = root @ root.T / n + np.eye(n), form.fresh(np.ones(n)), []
    for s in rng.normal(size=(4, n)):
        curvature = jax.jit(form.updated)(curvature, s, true @ s, s)
        steps.append((s, true @ s))
    return curvature, steps


def test_the_compact_form_is_the_textbook_update_of_its_diagonal(x64):
    compact, steps = learnt(Compact, np.random.default_rng(0), 6)
    b = np.diag(compact.first)
    for s, y in steps:
        b = b - np.outer(b @ s, b @ s) / (s @ b @ s) + np.outer(y, y) / (s @ y)
    np.testing.assert_allclose(jax.jit(jax.vmap(compact.times))(np.eye(6)), b, atol=1e-10)


@pytest.mark.halved
@pytest.mark.parametrize("form", [LargeHessian, Compact])
def test_the_large_program_has_scipys_solution(form, x64):
    @jax.jit
    def solved(curvature, *parts):
        b = curvature.in_units(curvature.diagonal**-0.5)
        step, _ = Program(b, *parts, jnp.array(1e3)).solution(jnp.zeros(4), jnp.array(True))
        return step, jax.vmap(b.times)(jnp.eye(6))

    for rng in map(np.random.default_rng, range(10)):
        g, a, (above, below) = rng.normal(size=6), rng.normal(size=(4, 6)), rng.random((2, 6))
        a /= np.linalg.norm(a, axis=1, keepdims=True)
        c = -a @ rng.uniform(-below, above)  # so that some step is feasible
        step, b = map(np.asarray, solved(learnt(form, rng, 6)[0], g, a, c, above, below))
        value = lambda d: d @ b @ d / 2 + g @ d  # noqa: B023, E731
        walls = {"constraints": optimize.LinearConstraint(a, ub=-c), "tol": 1e-14}
        best = optimize.minimize(value, 0 * g, bounds=optimize.Bounds(-below, above), **walls)
        assert value(step) == pytest.approx(best.fun, abs=2e-3 * step @ b @ step)
        assert max(*(c + a @ step), *(step - above), *(-below - step)) < 1e-4


def test_the_two_walls_of_an_equality_are_known_as_twins():
    rows = np.random.default_rng(0).normal(size=(7, 5)).astype(np.float32)
    twins = jax.jit(_twins)
    assert twins(rows).tolist() == [*range(7)]
    assert twins(np.vstack([rows[:5], -rows[3:5]])).tolist() == [0, 1, 2, 5, 6, 3, 4]
    # An inequality, or another equality, may have the gradient of the last one.
    a, b, c, d, e = rows[:5]
    assert twins(np.stack([a, b, c, d, e, e, -e])).tolist() == [0, 1, 2, 3, 4, 6, 5]
    assert twins(np.stack([a, d, e, e, -d, -e, -e])).tolist() == [0, 4, 5, 6, 1, 2, 3]
    assert twins(np.stack([e, 1e6 * d, c, e, -1e6 * d, -c, -e])).tolist() == [0, 4, 5, 6, 1, 2, 3]


def on_a_simplex(n):
    """A problem with most bounds active, a fixed variable and a hole; and its least value."""
    rng, upper = np.random.default_rng(n), np.append(0, np.ones(n - 1))
    weights, centre = 10 ** rng.uniform(0, 2, n), rng.normal(size=n) / 10
    at = lambda multiplier: np.clip(centre - multiplier / weights, 0, upper)  # noqa: E731
    best = at(optimize.brentq(lambda multiplier: at(multiplier).sum() - 1, -99, 99))
    problem = {
        "fun": lambda x: jnp.where(x[1] > 0.9, jnp.nan, jnp.sum(weights * (x - centre) ** 2)),
        "space": je.Box(np.zeros(n), upper),
        "equalities": lambda x: jnp.sum(x) - 1,
    }
    return problem, weights @ (best - centre) ** 2


@pytest.mark.alternating
def test_a_thousand_variables_on_a_simplex(layout):
    problem, least = on_a_simplex(1000)
    result = je.minimize(**problem, algorithm=je.SQP(), key=0, runs=2, max_evals=80)
    assert not result.violation.any()
    np.testing.assert_allclose(result.fun, least, 1e-4)


@pytest.mark.thorough
def test_the_default_follows_a_curved_wall_with_a_whole_hessian(layout):
    pull = np.random.default_rng(0).normal(size=150).astype(np.float32)
    space, ball = je.Box(-1, 1, shape=150), lambda x: x @ x - 1
    result = je.minimize(lambda x: pull @ x, space, constraints=ball, key=0, max_evals=100)
    assert result.violation == 0
    assert result.fun == pytest.approx(-np.linalg.norm(pull), 1e-5)


@pytest.mark.thorough
def test_a_search_that_began_with_only_the_violation_resumes_so(tmp_path, monkeypatch):
    problem = on_a_simplex(101)[0] | {"algorithm": je.SQP(), "key": 0}
    with monkeypatch.context() as earlier:
        earlier.setattr(
            call, "origin_in", lambda _: Origin(None, 60, None, has_only_violation=True)
        )
        je.minimize(**problem, max_evals=60, checkpoint=tmp_path / "old")
        whole = je.minimize(**problem, max_evals=90)
    resumed = je.minimize(**problem, max_evals=90, checkpoint=tmp_path / "old")
    assert resumed.violation > 0 and np.array_equal(resumed.x, whole.x)


class Frail(je.algorithms.Algorithm, Weakens):
    def weaknesses(self, sizes):
        return [f"{sizes.constraints} on {sizes.variables}"] if sizes.constraints else []

    def first_size(self, genes):
        return 2

    def init(self, key, genes, batch):
        return batch.x

    def ask(self, key, genes, state):
        return state, jnp.ones(2, bool), state

    def tell(self, key, genes, state, batch):
        return state


SQUARE, LIMITS = je.Box(0, 1, shape=2), {"constraints": lambda x: x - 1, "equalities": sphere}
TOLD = {"constraints": np.zeros((2, 2)), "equalities": np.zeros(2)}


def by_minimize(fun=sphere):
    je.minimize(fun, SQUARE, **LIMITS, algorithm=Frail(), key=0, runs=2, max_evals=6)


def by_optimizer():
    optimizer = je.Optimizer(Frail(), SQUARE, key=0, max_evals=6)
    while not optimizer.done:
        optimizer.tell(optimizer.ask()[:, 0], **TOLD)


def by_ask_tell():
    search = je.AskTell(Frail(), SQUARE)
    search.tell(search.init(0, search.first(0), np.ones(2), **TOLD), np.ones(2), **TOLD)


@pytest.mark.halved
@pytest.mark.parametrize(
    "search",
    [by_minimize, lambda: by_minimize(je.host(sphere)), by_optimizer, by_ask_tell],
    ids=["JAX", "host", "Optimizer", "AskTell"],
)
def test_each_call_warns_once_at_the_users_line(search):
    for _ in range(2):
        with pytest.warns(UserWarning) as caught:
            search()
        assert [(str(each.message), each.filename) for each in caught] == [("4 on 2", __file__)]


@pytest.mark.parametrize(
    ("search", "variables", "more", "text"),
    [
        (je.minimize, 2000, {"equalities": lambda x: x[:1001]}, "up to 2,000 .* are 2,002"),
        (je.minimize, 2, {"constraints": lambda x: jnp.zeros(5001)}, "up to 5,000 .* are 5,001"),
        (je.least_squares, 101, {}, "101 parameters Relay sees only the sum"),
        (je.least_squares, 50, {"constraints": sphere}, "With constraints .* 500 evaluations"),
        (je.minimize, 101, {"fun": je.host(sphere), "max_evals": 20_000}, "only their scales"),
    ],
)
def test_the_default_says_where_it_is_weaker(search, variables, more, text):
    options = {"fun": sphere, "key": 0, "max_evals": 99} | more
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=text):
        warnings.simplefilter("error", UserWarning)
        search(options.pop("fun"), je.Box(0, 1, shape=variables), **options)


def test_nothing_is_said_where_nothing_is_lost():
    def said(algorithm, variables, constraints, max_evals, is_fit=False):
        sizes = Sizes(variables, variables, constraints, max_evals, is_fit)
        return algorithm.weaknesses(sizes) + weaknesses_of_the_default(algorithm, sizes)

    plain, keen = je.Relay(), je.Relay().with_gradient()
    assert not said(keen, 1000, 4000, 10**7) and not said(plain, 100, 0, 10**7, is_fit=True)
    assert not said(plain, 101, 0, 10_000) and not said(keen, 50, 2, 500, is_fit=True)
