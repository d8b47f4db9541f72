"""The search as pure functions. tests/test_promises.py runs it for every algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from tests.helpers import assert_same_bits, by_scan, python, row, sphere

BOX, GA = je.Box(-5, 5, shape=3), je.GA(population=20)
SEARCH = je.AskTell(GA, BOX, max_evals=390)


def begun(search=SEARCH):
    x = search.first(0)
    return search.init(0, x, jax.vmap(sphere)(x))


def test_under_vmap_each_key_is_run_0_of_minimize(layout):
    found = jax.vmap(lambda key: SEARCH.result(by_scan(SEARCH, sphere, key, 25)))(jnp.arange(3))
    for key in range(3):
        expected = je.minimize(sphere, BOX, key=key, algorithm=GA, max_evals=390)
        np.testing.assert_allclose(found.x[key], expected.x, atol=1e-5)
    assert found.evals.tolist() == [390] * 3


def test_a_target_and_maximising_end_it_and_later_steps_change_nothing(layout):
    search = je.AskTell(GA, BOX, target=7.9, maximize=True)
    state = by_scan(search, lambda x: 8 - sphere(x), 0, 200)
    result = search.result(state)
    assert search.done(state)
    assert (result.status, result.fun >= 7.9) == (je.Status.TARGET_REACHED, True)
    _, mask, asked = search.ask(state)
    assert not mask.any()
    assert_same_bits(search.tell(asked, jnp.full(len(mask), 99.0)), state)


def test_masked_rows_do_not_count(layout):
    search = je.AskTell(GA, BOX, max_evals=25)
    x, mask, state = search.ask(begun(search))
    assert mask.sum() == 5
    result = search.result(search.tell(state, jnp.where(mask, jax.vmap(sphere)(x), -1)))
    assert result.fun == pytest.approx(sphere(result.x))
    assert (result.evals, result.padding) == (25, len(mask) - 5)


def test_init_takes_points_of_ones_own_and_constraints():
    space = je.Box({"n": 0, "rate": 1e-3}, {"n": 9, "rate": 1.0}, integer={"n": True})
    search = je.AskTell(GA, space)
    x = search.first(0)
    x = {"n": x["n"].at[0].set(4), "rate": x["rate"].at[0].set(1e-3)}
    state = search.init(0, x, x["n"] + x["rate"], constraints=4 - x["n"])
    assert jax.device_get(search.result(state).x) == {"n": 4, "rate": np.float32(1e-3)}
    with pytest.raises(ValueError, match="constraints both in init and in every tell"):
        search.tell(state, jnp.zeros(len(search.ask(state)[1])))


def test_inside_shard_map_it_finds_what_vmap_does():
    python(
        """
import jax, jax.numpy as jnp, numpy as np, jaxevo as je
from tests.helpers import LAYOUTS, by_scan, sphere, unoptimised
mesh, split = jax.sharding.Mesh(np.array(jax.devices()), ("d",)), jax.P("d")
for layout, algorithm in zip(LAYOUTS, (je.CMAES(), je.RCMA(population=9))):
    search = je.AskTell(algorithm, je.Box(-5, 5, shape=3))
    runs = jax.vmap(lambda key: search.result(by_scan(search, sphere, key, 9)).fun)
    with je.layout(layout), unoptimised():
        found = jax.jit(jax.shard_map(runs, mesh=mesh, in_specs=split, out_specs=split))
        np.testing.assert_allclose(found(jnp.arange(4)), runs(jnp.arange(4)), rtol=1e-4)
""",
        XLA_FLAGS="--xla_force_host_platform_device_count=2",
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.AskTell(je.Polished(), BOX), "needs gradients"),
        (lambda: je.AskTell(GA, BOX, max_evals=3), "max_evals=3"),
        (lambda: SEARCH.first("seed"), "key"),
        (lambda: SEARCH.init(0, SEARCH.first(0)[:5], jnp.zeros(5)), "x holds 5 .* has 20"),
        (lambda: SEARCH.init(0, SEARCH.first(0), jnp.zeros(5)), r"values has shape \(5,\)"),
        (lambda: SEARCH.init(0, SEARCH.first(0), jnp.zeros((20, 2))), "one number per point"),
        (lambda: SEARCH.init(0, SEARCH.first(0) + 9, jnp.zeros(20)), "x has x.* from -5 to 5"),
        (lambda: SEARCH.tell(SEARCH.ask(begun()), jnp.zeros(20)), "state is a tuple"),
        (lambda: SEARCH.ask(row(begun(), None)), "under jax.vmap"),
        (lambda: jax.jit(lambda key: je.Optimizer(GA, BOX, key=key).done)(0), "je.AskTell"),
        (lambda: jax.vmap(je.Optimizer(GA, BOX, key=0).tell)(jnp.zeros((2, 20))), "je.AskTell"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
