"""The quick forms of sorts, running sums and powers, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxevo import _powers
from jaxevo._order import argmax, argmin, order, order_in_groups, ranks
from jaxevo._running import running
from jaxevo._xla import sums_by_row


@pytest.mark.parametrize("count", [1, 2, 32, 33, 100, 1025, 4097])
def test_ranking_agrees_with_numpy(count):
    choices = np.float32([-np.inf, -2, -0.0, 0.0, 1e-30, 3, np.inf])
    values = np.random.default_rng(count).choice(choices, count)
    expected = np.argsort(values, kind="stable")
    found = jax.jit(lambda v: (order(v), ranks(v), argmin(v), argmax(v)))(values)
    np.testing.assert_array_equal(found[0], expected)
    np.testing.assert_array_equal(found[1], np.argsort(expected))
    assert (found[2], found[3]) == (np.argmin(values), np.argmax(values))


@pytest.mark.parametrize("count", [1, 90])
def test_the_order_in_groups_is_numpys_lexsort(count):
    rng = np.random.default_rng(count)
    labels = rng.choice(np.int32([0, count // 2, count]), count)
    values = np.float32(rng.integers(9, size=count))
    found = jax.jit(order_in_groups)(labels, values)
    np.testing.assert_array_equal(found, np.lexsort((values, labels)))


@pytest.mark.parametrize("count", [1, 24, 64, 65])
def test_running_sums_and_extremes_agree_with_numpy(count):
    values = np.random.default_rng(count).integers(-99, 99, count, np.int32)
    ways = [(name, step) for name in ("add", "minimum", "maximum") for step in (1, -1)]
    found = jax.jit(lambda v: [running(getattr(jnp, name), v, step < 0) for name, step in ways])
    for ours, (name, step) in zip(found(values), ways, strict=True):
        np.testing.assert_array_equal(ours, getattr(np, name).accumulate(values[::step])[::step])


@pytest.mark.parametrize("columns", [3, 300])
def test_sums_by_row_agree_with_numpy(columns):
    x = np.float32(np.random.default_rng(0).integers(9, size=(25, columns)))
    np.testing.assert_array_equal(sums_by_row(jnp.square, x), np.sum(x**2, axis=1))


def test_the_quick_logarithm_and_exponential_agree_with_numpy():
    x = np.concatenate([np.geomspace(1e-37, 3e38, 50_000), np.linspace(0.5, 2, 50_001)])
    x, y = np.float32(x), np.linspace(-85, 85, 100_001, dtype=np.float32)
    close = {"rtol": 2 * np.finfo(np.float32).eps}
    np.testing.assert_allclose(jax.jit(_powers.log)(x), np.log(x, dtype=float), **close)
    np.testing.assert_allclose(jax.jit(_powers.exp)(y), np.exp(y, dtype=float), **close)
    assert jax.grad(lambda x: _powers.exp(3 * _powers.log(x)))(2.0) == pytest.approx(12)
