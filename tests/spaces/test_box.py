import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevo as je
from tests.helpers import assert_counts, assert_follows, sphere

INF, NAN = np.inf, np.nan


@pytest.mark.parametrize(
    ("lower", "upper", "options", "message"),
    [
        ([0, 2], [1, 1], {}, r"x\[1\] has lower=2 and upper=1"),
        ([0, NAN], 1, {}, r"x\[1\].*NaN"),
        (0, [1, 1, INF], {}, r"x\[2\].*init="),
        (-1e300, 1e300, {}, "finite in float32"),
        ({"w": [[0, 5]]}, 1, {}, r"x\['w'\]\[0, 1\]"),
        (0, 1, {"init": (0, [1, 2])}, r"x\[1\].*inside its bounds"),
        (0, 1, {"init": 3}, "init=3"),
        ([0, 0], [1, 1, 1], {}, r"lower \(2,\) and upper \(3,\)"),
        ([0, 0], 1, {"shape": 3}, r"lower has shape \(2,\)"),
        (0, 1, {"shape": (0,)}, "shape=0"),
        (0, 1, {"shape": (10**6, 10**6)}, "10,000,000"),
        ([], [], {}, "0 variables"),
        ("0", 1, {}, "lower='0'"),
        (None, 1, {}, "lower=None"),
        ({"a": 0}, {"b": 1}, {}, "structure"),
        (0, 1, {"dtype": np.float64}, "jax_enable_x64"),
        (0, 1, {"dtype": int}, "float32 or float64"),
        ([1, 0], 2, {"log": True}, r"x\[1\].*above 0"),
        (0.2, 0.8, {"integer": True}, "whole number"),
        (0, 1e9, {"integer": True}, "4,194,304"),
        (0, [1, 1], {"integer": [0, 1]}, "boolean"),
    ],
)
def test_bad_boxes_are_refused_by_name(lower, upper, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        je.Box(lower, upper, **options)


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ([0, 2], r"x\[1\] = 2"),
        ([[0, 0], [NAN, 0]], r"x\[0\] = nan"),
        ([0, 0, 0], r"shape \(3,\)"),
        (np.zeros((101, 2)), "101 points"),
    ],
)
def test_bad_starting_points_are_refused_by_name(x0, message):
    with pytest.raises(ValueError, match=message):
        je.minimize(sphere, je.Box(-1, 1, shape=2), key=0, max_evals=500, x0=x0, algorithm=je.GA())


def sample(box, count=20_000):
    return jax.vmap(box.decode)(box.genes.sample(0, count))


def test_runs_start_uniformly_in_init():
    assert_follows(sample(je.Box(-INF, INF, init=(10, 15))), stats.uniform(10, 5).cdf)


def test_integer_end_values_are_as_likely_as_the_others():
    x = np.asarray(sample(je.Box([-2, 0, 1], [2, 1, 1], integer=[True, False, True])))
    assert_counts(x[:, 0].astype(int) + 2, np.ones(5))
    assert np.all(x[:, 0] % 1 == 0)
    assert_follows(x[:, 1], stats.uniform.cdf)
    assert np.all(x[:, 2] == 1)


def test_log_variables_are_log_uniform_and_stay_inside():
    box = je.Box(1e-6, 1e3, log=True)
    assert_follows(sample(box), stats.loguniform(1e-6, 1e3).cdf)
    assert box.lower <= box.decode(box.genes.lower) < box.decode(box.genes.upper) <= box.upper


def test_points_have_the_structure_of_the_bounds():
    box = je.Box({"b": -1.0, "w": np.zeros((2, 3))}, 4.0)
    point = {"b": 0.5, "w": np.arange(6.0).reshape(2, 3) / 2}
    assert len(box.encode([point, point])) == 2
    back = box.decode(box.encode(point)[0])
    assert back["b"] == 0.5
    np.testing.assert_array_equal(back["w"], point["w"])
    assert jax.tree.map(jnp.shape, je.Box(-1, 1, shape=point).upper) == {"b": (), "w": (2, 3)}


def test_the_default_dtype_follows_jax_when_the_box_is_used():
    box = je.Box(0.1, 1)
    with jax.enable_x64(True):
        assert float(box.genes.lower[0]) == 0.1
    assert box.genes.lower.dtype == np.float32
