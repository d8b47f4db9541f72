"""What the engine does alike for all algorithms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo.engine.run.shapes import size_in_bytes
from tests.helpers import assert_same_bits, counting_compiles, programs_in_turn, python, row, sphere

BOX = je.Box(-5, 5, shape=3)
search = partial(je.minimize, key=0, max_evals=4000, algorithm=je.GA(population=20))


def test_importing_starts_no_backend_and_changes_no_setting():
    python(
        "import sys, jax; before = dict(jax.config.values); import jaxevo as je\n"
        "je.Box(0, 1), je.GA(), je.problems.sphere(3)\n"
        "assert dict(jax.config.values) == before\n"
        "assert not jax._src.xla_bridge.backends_are_initialized()\n"
        "assert not {'matplotlib', 'scipy.stats', 'tqdm', 'typer', 'optax'} & set(sys.modules)"
    )


def test_a_target_stops_each_run_at_the_first_batch_that_reaches_it(layout):
    free, stopped = search(sphere, BOX, runs=9), search(sphere, BOX, runs=9, target=1e-2)
    assert np.all(stopped.status == je.Status.TARGET_REACHED)
    assert np.all(stopped.fun <= 1e-2)
    for run, evals in enumerate(stopped.evals.tolist()):
        cut = partial(search, sphere, BOX, runs=range(run, run + 1))
        assert cut(max_evals=evals).fun == stopped.fun[run]
        assert cut(max_evals=evals - 20).fun > 1e-2
    assert np.all(free.evals == 4000)
    np.testing.assert_array_equal(stopped.history.evals[:, -1], stopped.evals)
    np.testing.assert_array_equal(stopped.history.fun[:, -1], stopped.fun)
    assert "success rate 100.0%" in str(stopped)


def test_history_points_are_the_results_of_shorter_budgets(layout):
    history = search(sphere, BOX).history
    for point in 0, 1, 40, 99:
        assert search(sphere, BOX, max_evals=history.evals[point]).fun == history.fun[point]


def test_the_history_size_does_not_change_the_search(layout):
    plain, none = search(sphere, BOX), search(sphere, BOX, history=0)
    assert none.history.fun.shape == (0,)
    assert_same_bits(plain.x, none.x)


def test_memory_does_not_follow_the_budget(monkeypatch):
    used = programs_in_turn(monkeypatch)
    short, long = search(sphere, BOX, max_evals=400), search(sphere, BOX, max_evals=400_000)
    assert str(used[0].advance.memory_analysis()) == str(used[1].advance.memory_analysis())
    assert size_in_bytes(short) == size_in_bytes(long)


def test_maximize_reports_the_users_sign():
    call = {"key": 0, "max_evals": 4000, "algorithm": je.GA(population=20), "runs": 5}
    result = je.maximize(lambda x: 8 - sphere(x), BOX, target=7.9, **call)
    assert np.all((result.fun >= 7.9) & (result.status == je.Status.TARGET_REACHED))
    assert np.all(np.diff(result.history.fun) >= 0)
    assert result.best().fun == result.fun.max()


def test_x0_joins_the_first_population():
    result = search(sphere, BOX, x0=[[4, 4, 4], [0, 0, 0]], max_evals=20, runs=2)
    assert result.fun.tolist() == [0, 0]


def shifted(x, scale, centre):
    return scale * sphere(x - centre["at"])


def test_each_run_gets_its_own_run_args_and_replays_with_the_same_call(layout):
    centres = np.linspace(-3, 3, 40, dtype=np.float32)
    call = partial(search, shifted, BOX, args=(2.0,), run_args=({"at": centres},))
    result = call(runs=40)
    np.testing.assert_allclose(result.x, np.tile(centres[:, None], 3), atol=0.1)
    assert_same_bits(call(runs=range(5, 30, 7)), row(result, slice(5, 30, 7)))


def test_keys_can_be_run_args(layout):
    noisy = lambda x, key: sphere(x - jax.random.uniform(key))  # noqa: E731
    keys = jax.random.split(jax.random.key(1), 3)
    result = search(noisy, BOX, runs=3, run_args=(keys,))
    np.testing.assert_allclose(result.x[:, 0], jax.vmap(jax.random.uniform)(keys), atol=0.1)


def test_an_objective_is_traced_once_a_call_and_operator_settings_are_traced():
    traces = []
    counted = lambda x: traces.append(x) or sphere(x)  # noqa: E731
    ga = lambda eta: je.GA(crossover=partial(je.ops.sbx, eta=eta))  # noqa: E731
    with counting_compiles() as compiles:
        first = search(counted, BOX, algorithm=ga(2))
        assert (made := compiles()) > 0
        second = search(counted, BOX, algorithm=ga(30.0))
        assert compiles() == made
    assert len(traces) == 2
    assert first.fun != second.fun


def test_vmap_over_bounds_and_a_value_that_the_objective_closes_over(layout):
    def solve(centre, top):
        return search(lambda x: sphere(x - centre), je.Box(-5, top, shape=3)).x

    x = jax.vmap(solve)(jnp.array([1.0, 4.0]), jnp.array([5.0, 2.0]))
    np.testing.assert_allclose(x, [[1] * 3, [2] * 3], atol=0.05)


def test_a_gradient_through_minimize_is_an_error_not_a_zero():
    through_args = lambda c: search(lambda x, c: sphere(x - c) + c, BOX, args=(c,)).fun  # noqa: E731
    through_closure = lambda c: search(lambda x: sphere(x - c), BOX).x[0]  # noqa: E731
    for function in through_args, jax.jit(through_closure):
        with pytest.raises(TypeError, match=r"no gradient; use je\.argmin"):
            jax.grad(function)(1.0)
    constant = lambda c: c * through_args(jax.lax.stop_gradient(c))  # noqa: E731
    assert jax.grad(constant)(1.0) == pytest.approx(1, abs=0.01)


def test_what_an_operator_closes_over_has_no_gradient_either(layout):
    def least(size):
        def mutation(key, x, space, rate):
            return x + size * jax.random.normal(key, x.shape)

        algorithm = je.GA(population=8, mutation=mutation)
        return je.minimize(sphere, BOX, key=0, max_evals=32, algorithm=algorithm).fun

    for function in least, jax.jit(least):
        with pytest.raises(TypeError, match=r"no gradient; use je\.argmin"):
            jax.grad(function)(0.5)


def test_own_operators_plug_in_and_cannot_leave_the_space(layout):
    def wild(key, x, space, rate):
        noise = jax.random.normal(key, x.shape)
        return jnp.where(noise > 2, jnp.nan, x + noise**3)

    def best_first(key, cost, count):
        return jnp.argsort(cost)[jnp.arange(count) // 4]

    swap = lambda key, a, b, space: (b, a)  # noqa: E731
    algorithm = je.GA(population=20, selection=best_first, crossover=swap, mutation=wild)
    result = search(lambda x: -jnp.sum(jnp.nan_to_num(x, nan=99)), BOX, algorithm=algorithm)
    assert result.x.tolist() == [5, 5, 5]
    with pytest.raises(ValueError, match=r"mutation=.*returned shape \(3,\)"):
        search(sphere, BOX, algorithm=je.GA(mutation=lambda key, x, space, rate: x[0]))


def test_a_run_that_proposes_nothing_stalls(layout):
    result = search(sphere, BOX, algorithm=je.SelfAdaptiveSBX(population=4, crossover_rate=0))
    assert (result.status, result.evals) == (je.Status.STALLED, 4)


MATRIX = np.random.default_rng(0).normal(size=(3, 3)).astype(np.float32)
OBJECTIVES = {
    "constant": lambda x, unused: 1,
    "matrix": lambda x, unused: sphere(MATRIX @ x),
    "sort": lambda x, unused: jnp.sort(x**2)[-1],
    "scatter": lambda x, unused: sphere(x.at[jnp.argmax(x)].mul(2)),
    "fixed places": lambda x, unused: sphere(
        jnp.outer(x, x).at[0, 1].set(2).at[:, 2].add(x).at[1:].add(1).at[unused.argmax() + 9].set(0)
    ),
    "long sum": lambda x, unused: jnp.sum(jnp.sin(x[:, None] * jnp.linspace(0, 1, 700)) ** 2),
    "long count": lambda x, unused: jnp.sum(x[:, None] > jnp.linspace(-5, 5, 700)),
    "loops": lambda x, unused: jax.lax.fori_loop(0, 5, lambda i, s: s + x[i % 3] ** 2, 0.0),
    "folded away": lambda x, unused: sphere(x) + jnp.sum(unused[:0]) + 0 * unused.astype(int)[0],
    "solve": lambda x, unused: sphere(jnp.linalg.solve(MATRIX, x))[None],
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_objectives_of_every_kind_compile_whether_or_not_they_fit_a_kernel(name):
    unused = jnp.ones(2)
    result = search(OBJECTIVES[name], BOX, args=(unused,), max_evals=400)
    np.testing.assert_allclose(result.fun, np.sum(OBJECTIVES[name](result.x, unused)), rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": 3}, "fun=3"),
        ({"space": (0, 1)}, r"space=\(0, 1\).*Box"),
        ({"algorithm": je.GA}, r"GA\(\), with the brackets"),
        ({"max_evals": 10.5}, "max_evals=10.5"),
        ({"max_evals": 10**10}, "2,000,000,000"),
        ({"runs": 0}, "runs=0"),
        ({"runs": range(3, 3)}, "non-empty"),
        ({"runs": True}, "runs=True"),
        ({"target": float("nan")}, "target=nan"),
        ({"history": -1}, "history=-1"),
        ({"progress": "yes"}, "progress='yes'"),
        ({"args": np.ones(3)}, r"args=\(value,\)"),
        ({"run_args": (np.array(["text"]),)}, "run_args holds .*'text'"),
        ({"run_args": (np.ones(5),), "runs": 4}, r"shape \(5,\) for 4 run"),
        ({"run_args": (np.ones(5),)}, "set runs"),
        ({"constraints": [abs]}, "one function"),
        ({"fun": lambda x: x}, r"shape \(3,\)"),
        ({"fun": lambda x: None}, "returned None"),
        ({"fun": lambda x: x[0] * 1j}, "real numbers"),
        ({"fun": lambda x: float(x[0])}, r"je\.host"),
        ({"fun": lambda x: np.sin(x).sum()}, r"je\.host"),
        ({"fun": lambda x: 1 if x[0] > 0 else 2}, r"je\.host"),
    ],
)
def test_mistakes_are_named_before_anything_compiles(change, message):
    with counting_compiles() as compiles, pytest.raises((ValueError, TypeError), match=message):
        search(**{"fun": sphere, "space": BOX} | change)
    assert compiles() == 0
