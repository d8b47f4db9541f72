"""Many objectives, which are the rows of one array and not a list."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo.algorithms import Batch
from jaxevo.fast import columns
from jaxevo.fast.programs import equations


def first_state(algorithm, cost):
    x = jnp.arange(len(cost), dtype=cost.dtype)[:, None]
    batch = Batch(x, cost, jnp.ones(len(x), bool), 99, cost)
    return algorithm.init(jax.random.key(0), je.Box(0, 99, shape=1).genes, batch)


@pytest.mark.alternating
@pytest.mark.parametrize("kind", [je.NSGA3, je.MOEAD])
def test_they_choose_the_same_survivors_as_a_list_would(kind, layout, monkeypatch, quick_compile):
    def after_a_step(cost):
        algorithm, x = kind(population=24), 24 + jnp.arange(24.0)[:, None]
        batch = Batch(x, cost[24:], jnp.ones(24, bool), 99, cost[24:])
        return algorithm.tell(jax.random.key(1), None, first_state(algorithm, cost[:24]), batch)

    cost = np.random.default_rng(0).dirichlet(np.ones(4), 48).astype(np.float32)
    cost[::3] += 0.2
    as_a_list = jax.jit(lambda cost: after_a_step(cost))(cost)
    monkeypatch.setattr(columns, "_FEW", 2)
    as_rows = jax.jit(lambda cost: after_a_step(cost))(cost)
    assert 4 < np.sum(as_rows.members.x >= 24) < 20
    assert sorted(as_rows.members.x.tolist()) == sorted(as_a_list.members.x.tolist())
    np.testing.assert_allclose(as_rows.scale.extent, as_a_list.scale.extent, rtol=1e-5)


def test_the_program_does_not_grow_with_their_number(layout):
    def size(objectives):
        cost = jnp.ones((128, objectives))
        traced = jax.make_jaxpr(lambda cost: first_state(je.NSGA3(), cost))(cost)
        return len(list(equations(traced.jaxpr)))

    assert size(60) < 1.05 * size(15)
