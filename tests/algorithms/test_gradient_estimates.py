"""`OpenES`, `PGPE` and `PSO`, against plain versions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxevo as je
from jaxevo import random
from tests.helpers import LAYOUTS, assert_follows, python, unoptimised

FREE = je.Box(-np.inf, np.inf, shape=3, init=(-1, 1))


def test_coarse_normal_numbers_are_normal_and_their_twins_independent():
    drawn = []
    for layout in LAYOUTS:
        with je.layout(layout):
            drawn.append(jax.jit(lambda: random.coarse_normal(0, 5, 200_000, np.float32))())
    np.testing.assert_allclose(z := np.asarray(drawn[0]), drawn[1], atol=1e-5)
    assert_follows(z, stats.norm.cdf)
    assert_follows(z[:100_000] ** 2 + z[100_000:] ** 2, stats.chi2(2).cdf)
    assert abs(np.corrcoef(z[:100_000], z[100_000:])[0, 1]) < 0.015


@pytest.mark.alternating
@pytest.mark.parametrize("kind", [je.OpenES, je.PGPE])
def test_the_mean_and_the_deviations_follow_a_plain_version(kind, layout, quick_compile):
    algorithm = kind(population=2000, sigma=0.3, optimizer=optax.sgd(0.5, momentum=0.9))
    mean, sigma, velocity = np.array([3.0, -2, 1]), np.full(3, 0.3), 0
    search = je.Optimizer(algorithm, FREE, key=0, x0=mean)
    search.tell(np.zeros(len(search.ask())))
    for _ in range(8):
        x = search.ask()
        np.testing.assert_allclose(x[::2] + x[1::2], np.tile(2 * mean, (1000, 1)), atol=1e-3)
        assert_follows((z := (x - mean) / sigma)[::2], stats.norm.cdf)
        search.tell(values := np.float32(x**2 @ [0, 1, 30]))
        rank = (stats.rankdata(values) - 1) / 1999 - 0.5
        velocity = 0.9 * velocity + rank @ z / 2000 / sigma
        mean = mean - 0.5 * velocity
        sigma = sigma * (
            0.999 if kind is je.OpenES else 1 - np.clip(rank @ (z**2 - 1) / 2000, -0.2, 0.2)
        )


def test_it_starts_from_a_models_weights_and_ends_on_its_mean(layout):
    weights = {"w": np.full((50, 100), 3, np.float32), "b": np.zeros(7, np.float32)}
    space = je.Box(-np.inf, np.inf, shape=weights, init=(-1, 1))
    fun = lambda p: jnp.mean((p["w"] - 3.1) ** 2)  # noqa: E731
    result = je.minimize(
        fun, space, key=0, x0=weights, max_evals=16 * 40, algorithm=je.PGPE(population=16)
    )
    assert result.fun < 0.98 * fun(weights)  # a sample is 0.01 worse than its mean


def test_a_swarm_moves_only_as_its_rule_allows(layout):
    with unoptimised():
        search = je.Optimizer(je.PSO(population=600, social=0, inertia=0.5), FREE, key=0)
        places = []
        for cost in 0, 1, 2:  # each particle's own best stays its first point
            search.tell(np.full(len(x := search.ask()), cost))
            places.append(x)
    first, second = np.diff(places, axis=0)
    assert_follows((second - 0.5 * first) / -first / 1.49618, stats.uniform.cdf)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, jaxevo as je
from jaxevo.engine.drivers.side_by_side import tiles
from tests.helpers import unoptimised
(quickly := unoptimised()).__enter__()
used, find = [], tiles._programs
tiles._programs = lambda *form: used.append(find(*form)) or used[-1]
call = dict(key=0, max_evals=640, runs=2, algorithm=je.PGPE(), x0=np.ones(501))
search = lambda: je.minimize(lambda x: jnp.sum(x**2), je.Box(-2, 2, shape=501), **call)
sharded, text = search(), used[0].advance.as_text()
assert "f32[2,16,501]" in text and "f32[2,64,501]" not in text
with je.layout("in_turn"):
    np.testing.assert_allclose(sharded.fun, search().fun, rtol=1e-3)
assert len(used) == 1 and np.all(sharded.fun < 490)
"""


def test_with_fewer_runs_than_devices_no_device_holds_a_whole_population():
    python(SHARDED, JAX_NUM_CPU_DEVICES="4")
