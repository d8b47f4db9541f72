"""RCMA, its local searches and its rivals."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo import ops
from jaxevo.algorithms.chc import gray_distance
from tests.helpers import assert_counts, sphere

N, SIZE, LOW, HIGH = 5, 8, -5.0, 5.0
BOX = je.Box(LOW, HIGH, shape=N)


def words(key, count):
    return np.asarray(jax.random.bits(key, (count,), np.uint32)).astype(np.int64)


def unit(word, used=30):
    return ((word >> (32 - used)) + 0.5) / 2**used


def first_word(key):
    return int(jax.random.key_data(key)[0])


def plain_pbx(key, better, worse):
    second = 1 - first_word(key) % 2
    u, centre = unit(words(key, 2 * N)).reshape(2, N)[second], (better, worse)[second]
    reach = abs(better - worse)
    low, high = np.maximum(centre - reach, LOW), np.minimum(centre + reach, HIGH)
    return low + u * (high - low)


def plain_bga(key, x):
    gaps, first, second, signs = words(key, 32).reshape(4, 8)
    places = np.cumsum(np.floor(np.log(unit(gaps, 23)) / np.log1p(-1 / N)) + 1).astype(int) - 1
    x = x.copy()
    for place, both, sign in zip(places, first & second, signs, strict=True):
        if place < N:
            x[place] += (-1) ** sign * 0.1 * (HIGH - LOW) * (both >> 16 & both) / 2**15
    return np.clip(x, LOW, HIGH)


def plain_rcma(key, fun):
    """The paper's loop, which yields each point that it evaluates. JAX supplies the bits."""
    steps = ([jax.random.fold_in(key, 2 * t + i) for i in (0, 1)] for t in itertools.count())
    x = LOW + (HIGH - LOW) * unit(words(next(steps)[0], SIZE * N)).reshape(SIZE, N)
    yield from x.copy()
    f = np.array([fun(each) for each in x])
    for ask, tell in steps:
        mating, crossing, mutating = jax.random.split(ask, 3)
        drawn = words(mating, 26)
        first, others = drawn[0] * SIZE >> 32, drawn[1:] * (SIZE - 1) >> 32
        others += others >= first
        mate = others[np.argmax(np.sum((x[others] - x[first]) ** 2, axis=1))]
        child = plain_bga(mutating, plain_pbx(crossing, *sorted([x[first], x[mate]], key=fun)))
        yield child
        if fun(child) < f.max() or unit(first_word(tell), 23) < 0.0625:
            pair = sorted([x[f.argmin()].copy(), child], key=fun)
            for _ in range(3):
                brood = [plain_pbx(next(steps)[0], *pair) for _ in range(3)]
                yield from brood
                pair = sorted([*pair, min(brood, key=fun)], key=fun)[:2]
            if fun(pair[0]) < f.min():
                x[f.argmin()], f[f.argmin()] = pair[0], fun(pair[0])
            child = pair[1]
        if fun(child) < f.max():
            x[f.argmax()], f[f.argmax()] = child, fun(child)


def asked(algorithm, fun, evals, space=BOX):
    """Every batch that `algorithm` asks for, and the result."""
    optimizer, batches = je.Optimizer(algorithm, space, key=5, max_evals=evals), []
    while not optimizer.done:
        batches.append(optimizer.ask())
        optimizer.tell([fun(x) for x in batches[-1]])
    return batches, optimizer.result


def bumpy(x):
    return np.sum(x**2 - 3 * np.cos(4 * x))


def test_rcma_agrees_step_for_step_with_plain_numpy(x64):
    ours = np.concatenate(asked(je.RCMA(population=SIZE), bumpy, 1200)[0])
    plain = plain_rcma(jax.random.fold_in(jax.random.key(5), 0), bumpy)
    np.testing.assert_allclose(ours, list(itertools.islice(plain, 1200)), atol=1e-9)


def test_batched_runs_compute_no_skipped_climbs(quick_compile):
    computed = []

    def counting(x):
        count = lambda x: computed.append(x.size // N) or x  # noqa: E731
        return sphere(jax.pure_callback(count, x, x, vmap_method="expand_dims"))

    result = je.minimize(counting, BOX, key=0, algorithm=je.RCMA(), runs=256, max_evals=120)
    assert sum(computed) == result.evals.sum()


@pytest.mark.parametrize(
    ("settings", "share"),
    [
        (
            {
                "local_search": None,
                "mating": partial(ops.positive_assortative_mating, candidates=1),
            },
            0,
        ),
        ({"local_search_rate": 1.0, "local_search": ops.XLS(crossover=ops.sbx), "n_it": 1}, 3 / 4),
        ({"local_search_rate": 0.25, "n_off": 2, "n_it": 4}, 2 / 3),
    ],
)
def test_ablations_spend_the_share_that_their_settings_imply(settings, share, quick_compile):
    result = je.minimize(sphere, BOX, key=0, algorithm=je.RCMA(**settings), max_evals=20_000)
    assert result.history.diagnostics["local_share"][-1] == pytest.approx(share, abs=0.02)
    assert result.fun < 1e-4


def test_n_it_needs_a_local_search():
    with pytest.raises(ValueError, match="n_it=2 does not apply"):
        je.RCMA(local_search=None, n_it=2)


def test_xls_returns_the_best_child_of_the_first_pair():
    seen = []
    fun = lambda x: jax.debug.callback(seen.append, x, ordered=True) or sphere(x)  # noqa: E731
    search = ops.XLS(crossover=partial(ops.blx, alpha=0.0), n_it=100)
    x, value, evals = search.run(0, fun, jnp.full(N, 1.0), jnp.full(N, 2.0), BOX)
    jax.effects_barrier()
    assert len(seen) == evals == 302
    assert np.mean(seen[-100:]) == pytest.approx(1.5, abs=0.05)
    assert (value, x.tolist()) == (N, [1] * N)


def test_solis_wets_follows_its_rules(x64, quick_compile):
    seen = []
    fun = lambda x: jax.debug.callback(seen.append, x, ordered=True) or sphere(x)  # noqa: E731
    ops.SolisWets(n_it=150).run(0, fun, jnp.full(N, 1.0), jnp.full(N, 4.0), BOX)
    jax.effects_barrier()
    x, bias, size, wins, losses, expected = np.ones(N), 0, 0.1, 0, 0, []
    for _ in range(150):
        move = bias + size * np.asarray(
            je.random.normal(je.random.fold_in(0, 2 + len(expected)), (N,))
        )
        for trial, new_bias in (x + move, 0.2 * bias + 0.4 * move), (x - move, bias - 0.4 * move):
            expected.append(trial)
            if trial @ trial < x @ x:
                x, bias, wins, losses = trial, new_bias, wins + 1, 0
                break
        else:
            bias, wins, losses = bias / 2, 0, losses + 1
        size *= 2 if wins == 5 else 0.5 if losses == 3 else 1
        wins, losses = wins % 5, losses % 3
    np.testing.assert_allclose(seen[2:], expected, atol=1e-9)


@pytest.mark.parametrize("kind", [je.RCMA, je.CHC])
def test_local_search_stays_inside_and_reaches_the_bound(kind, quick_compile):
    algorithm = kind(population=6, local_search=ops.SolisWets(n_it=30), local_search_rate=0.5)
    batches, result = asked(algorithm, lambda x: -x, 400, je.Box(0, 1))
    points = np.concatenate(batches)
    assert (len(points), points.max(), result.x) == (400, 1, 1)
    assert points.min() >= 0


def test_g3_always_breeds_from_the_best():
    copy_parents = lambda key, a, b, space: (a, a / 2)  # noqa: E731
    batches, _ = asked(je.G3(population=6, offspring=3, crossover=copy_parents), np.linalg.norm, 60)
    for step in range(1, len(batches)):
        best = min(np.concatenate(batches[:step]), key=np.linalg.norm)
        assert all(np.array_equal(x, best) or np.array_equal(x, best / 2) for x in batches[step])


def test_family_competition_visits_each_father_and_keeps_his_best_child():
    halve = lambda key, x, space, rate: x * jnp.array([[-0.5], [1.01]])  # noqa: E731
    algorithm = je.FamilyCompetition(population=3, offspring=2, crossover_rate=0, mutation=halve)
    first, *families = asked(algorithm, np.linalg.norm, 15)[0]
    np.testing.assert_allclose([each[0] for each in families], np.r_[-first / 2, first / 4])


def test_mgg_replaces_the_parents_by_the_best_and_a_draw_by_rank(quick_compile, layout):
    algorithm, genes = je.MGG(population=2, offspring=2), BOX.genes
    batch = lambda cost: je.algorithms.Batch(jnp.zeros((2, N)), jnp.array(cost), None)  # noqa: E731
    state = algorithm.init(None, genes, batch([2.0, 4.0]))._replace(parents=jnp.arange(2))
    tell = lambda key: algorithm.tell(key, genes, state, batch([3.0, 1.0])).members.cost  # noqa: E731
    cost = np.asarray(jax.vmap(tell)(je.random.split(0, 6000)))
    assert np.all(cost[:, 0] == 1)
    assert_counts(cost[:, 1].astype(int), [0, 0, 3, 2, 1])


def test_chc_measures_gray_codes_and_restarts_when_it_stagnates(x64, quick_compile, layout):
    a, b = np.random.default_rng(0).integers(0, 2**40, (2, 20, N)) << 12
    expected = np.bitwise_count((a ^ a >> 1) ^ (b ^ b >> 1)).sum(axis=1)
    genes = je.Box(0, 1, shape=N).genes
    np.testing.assert_array_equal(gray_distance(a / 2**52, b / 2**52, genes), expected)

    flat = je.minimize(lambda x: 0, BOX, key=0, algorithm=je.CHC(), max_evals=20_000).history
    assert flat.diagnostics["threshold"][0] == 52 * N // 4
    # Nothing survives, so a restart comes every 66 generations of at most 50 evaluations.
    assert 6 <= flat.diagnostics["restarts"][-1] < 12
