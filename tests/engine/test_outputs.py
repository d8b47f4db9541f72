"""Objectives that return more than a value: `has_aux` and `Constrained`."""

import functools
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from tests.helpers import assert_same_bits, interrupted

BOX = je.Box(-2, 2, shape=2)
GA = {"key": 0, "algorithm": je.GA(population=8), "max_evals": 100, "history": 2}


class Extra(NamedTuple):
    """A dict of these fields has them in the other order."""

    twice: np.ndarray
    others: dict


def value(x):
    return x[..., 0] ** 2 + x[..., 1] ** 2


def wall(x):
    return 1 - x[..., 0]


def extra(x):
    return Extra(2 * x, {"is_up": x[..., 1] > 0, "pair": [-x[..., 0], x[..., 1]]})


def everything(x):
    return je.Constrained(value(x), wall(x)), extra(x)


def assert_belongs_to_x(result):
    x = np.asarray(result.x)
    assert isinstance(result.aux, Extra)
    jax.tree.map(np.testing.assert_array_equal, result.aux, extra(x))
    np.testing.assert_allclose(result.violation, np.maximum(wall(x), 0), atol=1e-6)


@pytest.mark.alternating
def test_one_function_searches_as_two_do_and_its_aux_outlives_a_checkpoint(layout, tmp_path):
    search = functools.partial(je.minimize, space=BOX, runs=3, **GA)
    resumed = functools.partial(search, has_aux=True, checkpoint=tmp_path / "state")
    interrupted(functools.partial(resumed, everything), notes=1, may_end=True)
    result = resumed(everything)
    assert_belongs_to_x(result)
    assert_belongs_to_x(result.best())
    np.testing.assert_array_equal(result.x, search(value, constraints=wall).x)

    result.save(tmp_path / "result")
    loaded = je.load(tmp_path / "result").aux
    jax.tree.map(np.testing.assert_array_equal, loaded, result.aux._asdict())

    def other_aux(x):
        return everything(x)[0], extra(x)._replace(twice=x + 1)

    with pytest.raises(ValueError, match="another aux"):
        resumed(other_aux)
    with pytest.raises(ValueError, match="1 constraints, but here it is 1 equalities"):
        resumed(lambda x: (je.Constrained(value(x), equalities=wall(x)), extra(x)))


def test_a_value_its_constraints_its_aux_and_their_gradients_take_one_call():
    calls = []

    def fun(x):
        jax.debug.callback(lambda x: calls.append(x), x)
        return everything(x)

    with je.layout("in_turn"):
        algorithm = je.SQP(gradient="exact")
        result = je.minimize(fun, BOX, key=0, algorithm=algorithm, max_evals=40, has_aux=True)
    jax.effects_barrier()
    assert len(calls) == result.evals + result.padding
    np.testing.assert_allclose(result.x, [1, 0], atol=2e-3)
    assert_belongs_to_x(result)


def one_point(calls, x):
    calls.append(x)
    return np.nan if len(calls) <= 20 or x[1] > 1.5 else everything(x)


def many_points(calls, x):
    calls.extend(x)
    if len(calls) <= 20:
        return np.full(len(x), np.nan)
    return je.Constrained(np.where(x[:, 1] > 1.5, np.nan, value(x)), wall(x)), extra(x)


@pytest.mark.parametrize("way", ["one by one", "executor", "batched", "batched as a list"])
def test_a_host_function_is_called_once_a_point_and_may_fail_from_the_start(way):
    calls = []
    with ThreadPoolExecutor(1) as pool:
        fun = {
            "one by one": je.host(functools.partial(one_point, calls)),
            "executor": je.host(functools.partial(one_point, calls), executor=pool),
            "batched": je.host(functools.partial(many_points, calls), batched=True),
            "batched as a list": je.host(lambda x: [one_point(calls, a) for a in x], batched=True),
        }[way]
        result = je.minimize(fun, BOX, runs=2, has_aux=True, **GA)
    assert len(calls) == result.evals.sum() == 200
    assert_belongs_to_x(result)
    assert (result.violation == 0).all()


@pytest.mark.thorough
def test_the_default_takes_constraints_that_a_host_function_shows_late():
    calls = []

    def fun(x):
        calls.append(x)
        return np.nan if len(calls) <= 60 else je.Constrained(value(x), wall(x))

    result = je.minimize(je.host(fun), BOX, key=0, max_evals=600)
    assert len(calls) == 600 and result.x[0] >= 1 and result.fun < 1.5


@pytest.mark.parametrize("last", [3, 21])
def test_a_bad_aux_in_the_middle_of_a_step_loses_nothing_before_it(last, tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        return (everything(x)[0], {}) if len(calls) == last + 1 else everything(x)

    search = functools.partial(je.minimize, space=BOX, runs=2, has_aux=True, **GA)
    with pytest.raises(ValueError, match="give the same at every point") as error:
        search(je.host(fun), checkpoint=tmp_path / "state")
    assert error.value.result.evals.sum() == last
    result = search(je.host(fun), checkpoint=tmp_path / "state")
    assert len(calls) == 201
    assert_same_bits(result, search(je.host(everything)))


def test_a_checkpoint_refuses_a_host_function_whose_aux_has_changed(tmp_path):
    def search(factor):
        fun = je.host(lambda x: (everything(x)[0], extra(factor * x)))
        return je.minimize(fun, BOX, runs=2, has_aux=True, checkpoint=tmp_path / "state", **GA)

    search(1)
    with pytest.raises(ValueError, match="another aux"):
        search(2)


@pytest.mark.filterwarnings("ignore:.*changed since checkpoint")
def test_a_checkpoint_knows_the_violation_of_both_sources_after_an_edit_of_one(tmp_path):
    def search(fun):
        call = dict(runs=2, has_aux=True, checkpoint=tmp_path / "state", **GA)
        return je.minimize(je.host(fun), BOX, constraints=je.host(wall), **call)

    first = search(lambda x: (je.Constrained(value(x), 1.0), extra(x)))
    tidied = search(lambda y: (je.Constrained(value(y), abs(-1.0)), extra(y)))
    np.testing.assert_array_equal(tidied.violation, first.violation)
    with pytest.raises(ValueError, match="another set of constraints"):
        search(lambda x: (je.Constrained(value(x), 2.0), extra(x)))


def test_an_aux_that_the_function_fills_again_is_copied():
    shared = np.zeros(2)

    def fun(x):
        shared[:] = x
        return value(x), shared

    with ThreadPoolExecutor(1) as pool:
        result = je.minimize(je.host(fun, executor=pool), BOX, has_aux=True, **GA)
    np.testing.assert_array_equal(result.aux, result.x)


@pytest.mark.halved
@pytest.mark.parametrize("mark", [je.host, lambda fun: fun], ids=["host", "jax"])
def test_constraints_count_from_both_sources(mark):
    def fun(x):
        return je.Constrained(value(x), {"a": x[0] + 3}, [x[1] - 5])

    result = je.minimize(mark(fun), BOX, constraints=lambda x: x[1] + 4, **GA)
    np.testing.assert_allclose(result.violation, result.x[0] + 12 - 1e-4, atol=1e-5)


@pytest.mark.halved
@pytest.mark.parametrize("mark", [je.host, lambda fun: fun], ids=["host", "jax"])
def test_each_member_of_a_front_has_its_aux(mark, layout, tmp_path):
    fun = mark(lambda x: (je.Constrained([value(x), value(x - 1)], wall(x)), extra(x)))
    call = GA | {
        "algorithm": je.NSGA2(population=8),
        "has_aux": True,
        "checkpoint": tmp_path / "state",
    }
    je.minimize(fun, BOX, **call | {"max_evals": 48})
    result = je.minimize(fun, BOX, **call)
    assert result.aux.twice.shape == (8, 2)
    assert_belongs_to_x(result)
    assert (result.front()[0][:, 0] >= 1).all()


@pytest.mark.thorough  # the generated combinations have such cases
@pytest.mark.parametrize("on_host", [False, True])
def test_the_aux_of_a_noisy_run_is_of_an_evaluation_at_x(on_host, layout):
    def fun(x, key):
        luck = key.normal() if on_host else jax.random.normal(key)
        return je.Constrained(value(x) + luck, wall(x)), extra(x)

    noisy = je.noisy(je.host(fun) if on_host else fun)
    assert_belongs_to_x(je.maximize(noisy, BOX, runs=3, has_aux=True, **GA))


@pytest.mark.parametrize("is_solver", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_argmin_differentiates_through_a_constrained_and_its_aux(is_solver):
    def fun(x, a):
        y = x[0]
        if is_solver:  # which has no reverse mode
            y = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, -c[1]), (0, y))[1]
        aux = {"product": a * y, "count": 3, "steep": jnp.sqrt(0 * y)}
        return je.Constrained(y**2 + (x[1] - 1) ** 2, a**2 - y), aux

    def product(a):
        result = je.argmin(fun, BOX, args=(a,), has_aux=True, keep_points=True, **GA)
        return result.aux["product"], result

    slope, result = jax.grad(product, has_aux=True)(1.1)
    np.testing.assert_allclose(result.x, [1.21, 1], rtol=1e-5)
    assert result.aux["product"] == pytest.approx(1.1**3, rel=1e-5)
    assert slope == pytest.approx(3 * 1.1**2, rel=1e-4)
    assert result.evals == 100 and result.aux["count"] == 3
    x = np.asarray(result.points.x)
    np.testing.assert_allclose(result.points.fun, value(x - [0, 1]), atol=1e-5)
    np.testing.assert_allclose(result.points.violation, np.maximum(1.21 - x[:, 0], 0), atol=1e-5)
    assert x.shape == (100, 2) and np.abs(x[-8:] - result.x).max(axis=1).min() < 1e-6


class Warned(Exception):
    pass


def first_warning(fun):
    """Without the search that would follow it."""

    def show(message, *_):
        raise Warned(str(message))

    with warnings.catch_warnings(), pytest.raises((Warned, ValueError)) as caught:
        warnings.simplefilter("always")
        warnings.showwarning = show
        je.minimize(fun, BOX, key=0, max_evals=400, target=0.0)
    return str(caught.value)


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: (value(x), x - 1), "has_aux=True.*je.Constrained.*name an algorithm"),
        (lambda x: (value(x), [x[0], x[1]]), "searched as 3 objectives"),
        (lambda x: x[0] - np.arange(60.0), "60 objectives.*je.least_squares"),
        (je.host(lambda x: (value(x), {"hits": 3})), "has_aux=True"),
        (je.host(lambda x: x[0] - np.arange(60.0)), "je.least_squares"),
        (lambda x: (x[0], x[1], value(x)), "^target=0.0 has no meaning"),
    ],
)
def test_what_only_looks_like_several_objectives_gets_a_warning(fun, words):
    assert re.search(words, first_warning(fun))


@pytest.mark.parametrize("mark", [je.host, lambda fun: fun], ids=["host", "jax"])
@pytest.mark.parametrize(
    ("fun", "has_aux", "words"),
    [
        (lambda x: (value(x), {"a": x}), False, "pass has_aux=True"),
        (lambda x: {"loss": value(x)}, False, "pass has_aux=True"),
        (everything, False, "pass has_aux=True"),
        (value, True, r"must return a pair \(value, aux\)"),
        (lambda x: (value(x), "text"), True, "'text' in its aux"),
        (lambda x: je.Constrained(value(x), x > 0), False, "constraints returned booleans"),
    ],
)
def test_a_wrong_return_value_gets_an_error_that_names_the_fix(fun, has_aux, words, mark):
    with pytest.raises((TypeError, ValueError), match=words):
        je.minimize(mark(fun), BOX, has_aux=has_aux, **GA)


@pytest.mark.parametrize(
    ("first", "later", "has_aux", "words"),
    [
        ((1.0, 0), (1.0, 0.5), True, "0.5 in a part of its aux that is kept as int32"),
        ((1.0, 0), (1.0, 2**40), True, "kept as int32"),
        (je.Constrained(1.0, 1.0), 1.0, False, "constraints at some points and not at others"),
        (1.0, je.Constrained(1.0, 1.0), False, "constraints at some points and not at others"),
    ],
)
def test_a_host_function_must_keep_to_its_form(first, later, has_aux, words):
    returned = iter([first] * 3 + [later])
    with pytest.raises((TypeError, ValueError), match=words):
        je.minimize(je.host(lambda x: next(returned)), BOX, has_aux=has_aux, **GA)


def test_a_host_function_under_jit_may_return_only_its_value():
    with pytest.raises(TypeError, match=r"has_aux=True cannot be used.*outside"):
        jax.jit(lambda: je.minimize(je.host(everything), BOX, has_aux=True, **GA).x)()
    fun = je.host(lambda x: everything(x)[0])
    with pytest.raises(Exception, match=r"je.Constrained; call minimize outside"):
        jax.jit(lambda: je.minimize(fun, BOX, **GA).x)().block_until_ready()
