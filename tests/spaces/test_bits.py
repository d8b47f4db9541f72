"""Bit strings, their operators, and the binary GA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevo as je
from benchmarks import numpy_versions
from jaxevo import ops
from jaxevo.spaces.bits import read_fields, write_field
from tests.helpers import assert_counts, assert_share, sphere


@pytest.mark.parametrize("n", [1, 32, 33, 70])
def test_packing_agrees_with_numpy(n):
    bits, space = np.random.default_rng(n).integers(2, size=(5, n)), je.Bits(n)
    packed = np.packbits(np.pad(bits, ((0, 0), (0, -n % 32))), axis=1, bitorder="little")
    np.testing.assert_array_equal(space.pack(bits), packed.view("<u4"))
    np.testing.assert_array_equal(space.unpack(space.pack(bits)), bits)


@pytest.mark.parametrize(("start", "width"), [(0, 32), (30, 5), (31, 30), (64, 6), (5, 1)])
def test_fields_cross_word_boundaries(start, width, layout):
    space, rng = je.Bits(70), np.random.default_rng(0)
    bits, value = rng.integers(2, size=(9, 70)), rng.integers(2**width, size=9, dtype=np.uint32)
    words = write_field(space.pack(bits), start, width, jnp.asarray(value))
    bits[:, start : start + width] = value[:, None] >> np.arange(width) & 1
    np.testing.assert_array_equal(space.unpack(words), bits)
    np.testing.assert_array_equal(read_fields(words, start, width)[:, 0], value)


@pytest.mark.parametrize("gray", [False, True])
@pytest.mark.parametrize("bits", [1, 7, 20, 32])
def test_a_coded_box_is_an_even_grid_from_bound_to_bound(bits, gray, x64, quick_compile, layout):
    space = je.BitCoded(je.Box([-1, 2, 0], [1, 2, 10]), bits=bits, gray=gray)
    level = np.random.default_rng(0).integers(2**bits, size=(20, 3))
    level[:2] = [[0], [2**bits - 1]]
    code = level ^ level >> 1 if gray else level
    strings = space.pack((code[..., None] >> np.arange(bits) & 1).reshape(20, -1))
    x = np.asarray(jax.vmap(space.decode)(strings))
    np.testing.assert_allclose(x, [-1, 2, 0] + level / (2**bits - 1) * [2, 0, 10], atol=1e-14)
    np.testing.assert_array_equal(jax.vmap(space.decode)(space.encode(x)), x)


def crossed(operator, n, packed):
    """Which genes the first child took from the second parent, for many pairs."""
    a, b, space = jnp.zeros((20_000, n), int), jnp.ones((20_000, n), int), je.Bits(n)
    if not packed:
        c, d = operator(0, a, b)
    else:
        c, d = map(space.unpack, operator(0, space.pack(a), space.pack(b), space))
    assert np.all(c + d == 1)
    return np.asarray(c)


@pytest.mark.parametrize("packed", [False, True])
def test_cuts_and_coins_are_uniform(packed, quick_compile, layout):
    one = crossed(ops.one_point, 40, packed)
    assert np.all(np.diff(one) >= 0)
    assert_counts(one.sum(axis=1), [0] + [1] * 39 + [0])
    two = crossed(ops.two_point, 40, packed)
    assert np.all(abs(np.diff(two)).sum(axis=1) == 2)
    assert_counts(two.sum(axis=1), [0, *range(38, 0, -1), 0, 0])
    coins = crossed(ops.uniform_crossover, 40, packed)
    assert_share(coins[:, 39], 0.5)
    assert_share(coins[:, 1:] & coins[:, :-1], 0.25)
    assert not crossed(ops.one_point, 1, packed).any()
    assert np.all(crossed(ops.two_point, 2, packed) == [0, 1])


@pytest.mark.parametrize("rate", [None, 0.0, 0.05, 1.0])
def test_bit_flips_are_independent_and_stay_in_the_string(rate, quick_compile, layout):
    space = je.Bits(40)
    words = ops.bit_flip(0, jnp.zeros((5000, 2), np.uint32), space, rate)
    np.testing.assert_array_equal(words, space.repair(words))
    flips, rate = np.asarray(space.unpack(words)), 1 / 40 if rate is None else rate
    for sample in flips, flips[:, 0], flips[:, 39]:
        assert_share(sample, rate)
    assert_share(flips[:, 31] & flips[:, 32], rate**2)


@pytest.mark.parametrize("n", [1, 8])
def test_onemax_is_reported_with_its_own_sign(n, quick_compile):
    call = {"key": 0, "max_evals": 5000, "algorithm": je.GA(population=5), "target": n}
    result = je.maximize(jnp.sum, je.Bits(n), **call)
    assert (result.fun, result.status, result.x.tolist()) == (n, je.Status.TARGET_REACHED, [1] * n)
    assert result.evals < 5000


def test_the_binary_ga_behaves_as_a_plain_numpy_version(layout):
    problem = je.problems.onemax(256)
    ours = je.minimize(
        problem.fun, problem.space, key=0, max_evals=2100, runs=200, algorithm=je.GA()
    )
    assert stats.ttest_ind(ours.fun, numpy_versions.onemax_ga(0, 200, 20)[1]).pvalue > 1e-3


def test_mismatched_spaces_are_refused():
    call = {"fun": sphere, "key": 0, "max_evals": 500}
    with pytest.raises(TypeError, match=r"RCMA needs a Box.*GA"):
        je.minimize(space=je.Bits(4), algorithm=je.RCMA(), **call)
    with pytest.raises(TypeError, match="sbx needs a Box"):
        je.minimize(space=je.Bits(4), algorithm=je.GA(crossover=ops.sbx), **call)
    with pytest.raises(TypeError, match="bit_flip needs Bits"):
        je.minimize(space=je.Box(0, 1), algorithm=je.GA(mutation=ops.bit_flip), **call)
    with pytest.raises(ValueError, match=r"x\[1\] = 2"):
        je.minimize(space=je.Bits(2), algorithm=je.GA(), x0=[0, 2], **call)
    with pytest.raises(ValueError, match="finite bounds"):
        je.BitCoded(je.Box(0, np.inf, init=(0, 1)))
    with pytest.raises(ValueError, match="pack"):
        ops.one_point(0, jnp.zeros(4), jnp.zeros(4), je.Bits(4))
