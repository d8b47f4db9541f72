"""`equalities=` and `per_run`, at every entry point."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from tests.helpers import assert_same_bits, counting_compiles, row, sphere

BOX, GA = je.Box(-5, 5, shape=2), je.GA(population=20)
search = partial(je.minimize, space=BOX, key=0, max_evals=20, algorithm=GA)
HS71 = je.problems.Problem(  # Hock and Schittkowski's problem 71
    name="hs71",
    fun=lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    space=je.Box(1, 5, shape=4),
    constraints=lambda x: 25 - x[0] * x[1] * x[2] * x[3],
    equalities=lambda x: (x**2).sum(axis=0) - 40,
)


def assert_solves_hs71(result):
    x = np.asarray(result.x, float).T
    assert np.all(result.violation == 0)
    assert np.all(abs(HS71.equalities(x)) < 1.2e-4) and np.all(HS71.constraints(x) < 1e-5)
    np.testing.assert_allclose(result.fun, 17.014, atol=2e-4)


def test_the_default_solves_hs71_in_a_study(layout):
    study = je.studies.run(None, HS71, key=0, runs=16, max_evals=20_000, target=17.0141)
    assert_solves_hs71(study.cells[0].result)


def test_on_the_host_and_by_tell_it_is_one_search(tmp_path):
    call = {"key": 0, "max_evals": 3000, "target": 17.0141}
    limits = {"constraints": HS71.constraints, "equalities": HS71.equalities}
    result = je.minimize(je.host(HS71.fun), HS71.space, **limits, **call)
    assert_solves_hs71(result)
    resumed = partial(je.Optimizer, None, HS71.space, checkpoint=tmp_path / "state", **call)
    optimizer, steps = resumed(), 0
    while not optimizer.done:
        x, steps = optimizer.ask().T, steps + 1
        optimizer.tell(HS71.fun(x), **{name: limit(x) for name, limit in limits.items()})
        optimizer = resumed() if steps == 3 else optimizer
    assert_same_bits(optimizer.result.x, result.x)


def test_the_violation_is_what_exceeds_the_tolerance():
    def level(x):
        return [0 * x[0] + 0.75, {"b": -0.5 + 0 * x}]

    for fun in sphere, je.host(np.sum):
        call = partial(search, fun, equalities=level)
        assert call(equality_tolerance=0.25).violation == 1
        with counting_compiles() as compiles:
            assert call(equality_tolerance=1).violation == 0
        assert compiles() == 0
        assert (
            jax.jit(partial(call, constraints=lambda x: 2.0))(equality_tolerance=0.5).violation
            == 2.25
        )
    own, rows = je.AskTell(GA, BOX, equality_tolerance=0.25), jnp.ones(20)
    assert own.result(own.init(0, own.first(0), rows, equalities=-rows)).violation == 0.75


def test_the_number_of_a_host_functions_constraints_may_change():
    limits = lambda x: [1 - x[0]] + [-1.0] * int(x[1] > 0)  # noqa: E731
    result = search(je.host(lambda x: x @ x), constraints=limits, algorithm=je.SQP(), max_evals=300)
    assert result.violation == 0 and result.fun < 1.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: search(sphere, equalities=lambda x: x[0] == 1), "equalities returned booleans"),
        (lambda: search(je.host(sum), equalities=lambda x: x == 1), "equalities returned booleans"),
        (lambda: search(je.host(sum), equalities=lambda x: None), "equalities gave None"),
        (lambda: search(sphere, equalities=[sphere]), "equalities=.* one function"),
        (lambda: search(sphere, equalities=sphere, equality_tolerance=-1), "equality_tolerance=-1"),
        (lambda: search(sphere, runs=3, x0=je.per_run(np.ones((2, 2)))), r"2 run\(s\), but .* 3"),
        (lambda: search(sphere, runs=2, x0=je.per_run(np.ones((2, 3)))), r"\(2, 3\), but .*\(2,\)"),
        (lambda: search(sphere, runs=2, x0=je.per_run([1.0, 2.0])), r"shape \(2,\), but"),
        (lambda: search(sphere, runs=2, x0=je.per_run([[1, 2], [3]])), "x0=per_run.* one shape"),
        (lambda: search(sphere, runs=2, x0=je.per_run([[0, 0], [0, 9]])), r"x0 has x\[1\] = 9"),
        (lambda: search(sphere, runs=1, x0=je.per_run(np.ones((1, 21, 2)))), "x0 holds 21 points"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_each_run_starts_from_its_own_points(layout, tmp_path):
    centres = np.random.default_rng(0).uniform(-4, 4, (11, 2)).astype(np.float32)
    fun, x0 = lambda x, centre: ((x - centre) ** 2).sum(), je.per_run(centres)
    call = partial(search, run_args=(centres,), runs=11, x0=x0)
    for result in call(fun), call(je.host(fun)), jax.jit(lambda x0: call(fun, x0=x0))(x0):
        assert_same_bits(np.asarray(result.x), centres)
    assert_same_bits(call(fun, runs=range(9, 10)), row(call(fun), slice(9, 10)))
    optimizer = je.Optimizer(GA, BOX, key=0, run=9, x0=x0)
    assert_same_bits(optimizer.ask()[0], centres[9])
    call(fun, checkpoint=tmp_path / "state")
    with pytest.raises(ValueError, match="made with x0"):
        call(fun, checkpoint=tmp_path / "state", x0=je.per_run(centres[::-1]))


def test_points_may_be_pytrees_in_a_list_or_several_for_each_run():
    space, fun = je.Box({"a": 0, "b": [0, 0]}, 9), lambda x: x["a"] + jnp.sum(x["b"])
    call = partial(search, fun, space=space, runs=2)
    listed = je.per_run([{"a": 0, "b": [0, 0.25]}, {"a": 0.5, "b": [0, 0]}])
    assert call(x0=listed).fun.tolist() == [0.25, 0.5]
    several = je.per_run({"a": [[9, 0.25], [0.5, 9]], "b": np.zeros((2, 2, 2))})
    assert call(x0=several).fun.tolist() == [0.25, 0.5]
