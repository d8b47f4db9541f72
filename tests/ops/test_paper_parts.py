"""The papers' parts as functions of their own, against the papers' rules in plain NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo import ops
from tests.helpers import assert_counts, keys, sphere
from tests.ops.test_distributions import printed_equations

pytestmark = pytest.mark.usefixtures("layout")
BOX, BITS = je.Box(-9, 9, shape=2), je.Bits(40)
PAIR, COST = np.array([[1.0, 2.0], [2.0, 2.5]]), np.array([5.0, 10.25])


def for_many_keys(function, count):
    return jax.device_get(jax.jit(jax.vmap(function))(keys(count)))


def test_self_adaptive_sbx_rebuilds_a_child_with_the_eta_of_equations_9_to_12(x64):
    cross = partial(
        ops.self_adaptive_sbx, fun=sphere, pair=PAIR, cost=COST, eta=[1, 3], mode="line"
    )
    first, first_cost, same = for_many_keys(partial(cross, alpha=1.0), 300)
    children, cost, eta = for_many_keys(cross, 300)
    assert np.all(same == 2)
    np.testing.assert_allclose(cost, np.sum(children**2, axis=2))

    def spread(x):
        return abs(x[..., 0] - 1.5) * 2

    beta = spread(first)
    u = np.where(beta <= 1, beta**3 / 2, 1 - beta**-3 / 2)
    better, judged = first_cost < 5, (first_cost < 5) | (first_cost > 10.25)
    expected = np.where(judged, np.vectorize(printed_equations)(2.0, u, better, 1.5), 2)
    assert 0.2 < judged.mean() < 0.8
    np.testing.assert_allclose(eta, expected, atol=1e-8)
    np.testing.assert_allclose(spread(children), beta ** (3 / (eta + 1)))


@pytest.mark.parametrize(("n_off", "n_it"), [(3, 3), (1, 5), (4, 1)])
def test_xhc_evaluates_only_children_and_keeps_each_rounds_best(n_off, n_it):
    seen = []

    def spy(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x, ordered=True)
        return sphere(x)

    pair, cost = jax.jit(lambda: ops.xhc(1, spy, PAIR, COST, BOX, n_off=n_off, n_it=n_it))()
    jax.effects_barrier()
    assert len(seen) == n_off * n_it
    kept = list(PAIR)
    for brood in np.reshape(seen, (n_it, n_off, 2)):
        kept = sorted([*kept, min(brood, key=sphere)], key=sphere)[:2]
    np.testing.assert_allclose(pair, kept)
    np.testing.assert_allclose(cost, np.sum(np.square(kept), axis=1), rtol=1e-6)


def test_xhc_ranks_nan_last_under_vmap():
    holed = lambda x: jnp.where(x[0] < 1, jnp.nan, sphere(x))  # noqa: E731
    pair, cost = for_many_keys(lambda key: ops.xhc(key, holed, PAIR, [5, np.nan], BOX), 200)
    assert np.all(pair[..., 0] >= 1)
    assert np.all(cost[:, 0] <= 5)
    assert np.mean(cost[:, 1] < np.inf) > 0.9


def labelled(fill, label):
    return BITS.pack([fill] * 37 + [label >> bit & 1 for bit in range(3)])


@pytest.mark.parametrize("variant", ["E1", "E2"])
@pytest.mark.parametrize(("a", "b"), [(5, 5), (5, 2), (0, 0)])
def test_mcpc_crosses_as_often_as_the_labels_say(a, b, variant):
    settings = {"label_bits": 3, "variant": variant, "mutation_rate": 0.0, "crossover_rate": 1.0}
    cross = partial(ops.mcpc, a=labelled(0, a), b=labelled(1, b), space=BITS, **settings)
    children, mask = for_many_keys(cross, 2000)
    bits, times = np.asarray(BITS.unpack(children), int), mask.sum(axis=1) // 2
    np.testing.assert_array_equal(mask, np.arange(14) < 2 * times[:, None])
    if a == b == 5:
        assert np.all(times == 5)
    else:
        assert_counts(times, np.arange(8) > 0)
    assert np.all(bits[:, ::2, :37] + bits[:, 1::2, :37] == 1)
    assert np.all(abs(np.diff(bits[..., :37])).sum(axis=2) <= 1)
    assert np.mean(np.any(bits[:, 0] != bits[:, 2], axis=1)) > 0.9
    labels = bits[..., 37:] @ [1, 2, 4]
    sums = labels[:, ::2] + labels[:, 1::2]
    assert np.all(sums == (2 * times[:, None] if variant == "E2" else a + b))


@pytest.mark.parametrize("generation", [1, 2, 50])
def test_combined_crossover_chooses_by_equation_16(generation, x64):
    a, b = np.random.default_rng(0).uniform(-4, 4, (2, 5, 2))
    cross = partial(ops.combined_crossover, fun=sphere, a=a, b=b, space=BOX, generation=generation)
    children, cost, chosen = for_many_keys(cross, 100)
    np.testing.assert_allclose(cost, np.sum(children**2, axis=-1))
    np.testing.assert_allclose(children[:, 1, :5] + children[:, 1, 5:], [a + b] * 100)

    def reach(x):
        distance = np.linalg.norm(x - np.mean([a, b], axis=(0, 1)), axis=-1)
        return np.maximum(distance[..., :5], distance[..., 5:]).sum(axis=-1)

    lead = cost - cost.min(axis=(1, 2), keepdims=True)
    quality = np.sqrt(2) * lead.min(axis=2) / np.hypot(lead.min(axis=2), lead.max(axis=2))
    score = reach(children) / reach(np.r_[a, b]) + quality * (generation - 1)
    np.testing.assert_array_equal(chosen, score.argmin(axis=1))


COSTS = {
    "self_adaptive_sbx": lambda x: ops.self_adaptive_sbx(3, sphere, x, COST, [2, 2], BOX)[1],
    "xhc": lambda x: ops.xhc(3, sphere, x, jax.vmap(sphere)(x), BOX)[1],
    "combined": lambda x: ops.combined_crossover(3, sphere, x[:1], x[1:], BOX, generation=2)[1],
}


@pytest.mark.parametrize("name", COSTS)
def test_gradients_agree_with_differences(name, x64):
    total = jax.jit(lambda x: jnp.sum(COSTS[name](x)))
    steps = 1e-6 * np.eye(4).reshape(4, 2, 2)
    expected = [(total(PAIR + step) - total(PAIR - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.grad(total)(PAIR).ravel(), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ops.self_adaptive_sbx(0, sphere, PAIR[0], COST, [2, 2]), r"pair has shape \(2,\)"),
        (lambda: ops.self_adaptive_sbx(0, sphere, PAIR, COST, 2), r"eta has shape \(\)"),
        (lambda: ops.self_adaptive_sbx(0, sphere, PAIR, COST, [-1, 2]), "eta=.* 0 to 50"),
        (lambda: ops.self_adaptive_sbx(0, sphere, PAIR, COST, [2, 2], mode="lin"), "'line'"),
        (lambda: ops.self_adaptive_sbx(0, abs, PAIR, COST, [2, 2]), "one number"),
        (lambda: ops.xhc(0, sphere, PAIR, COST[:1], BOX), r"cost has shape \(1,\)"),
        (lambda: ops.xhc(0, sphere, PAIR, COST, BOX, n_it=0), "n_it=0"),
        (lambda: ops.xhc(0, sphere, PAIR, COST, BITS), "needs a Box"),
        (lambda: ops.xhc(0, sphere, PAIR, COST, je.Box(0, 1, shape=3)), "space has 3"),
        (lambda: ops.mcpc(0, *PAIR, BOX), "needs Bits"),
        (lambda: ops.mcpc(0, np.zeros(40), np.ones(40), BITS), "space.pack"),
        (lambda: ops.mcpc(0, labelled(0, 1), labelled(0, 1), BITS, variant="E3"), "variant 'E3'"),
        (lambda: ops.combined_crossover(0, sphere, *PAIR, BOX, generation=1), "a row for each"),
        (lambda: ops.combined_crossover(0, sphere, PAIR, PAIR, BOX, generation=0), "generation=0"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
