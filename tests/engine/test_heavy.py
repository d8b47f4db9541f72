"""A run whose steps are shared out among cores."""

import threading

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je
from jaxevo.engine.drivers.in_turn import heavy, tiles
from jaxevo.engine.plan import machine

SPACE = je.Box(-2, 2, shape=3)
CALL = {"key": 3, "algorithm": je.GA(population=384), "history": 5}


def slow(x, shift):
    step = lambda _, s: s + 0.01 * (x - shift - s)  # noqa: E731
    return jnp.sum(jax.lax.fori_loop(0, 2000, step, jnp.zeros(3)) ** 2)


def test_the_cores_share_a_heavy_step_and_change_no_bit(monkeypatch, tmp_path):
    threads, to_host = set(), jax.device_get
    monkeypatch.setattr(machine, "cores", lambda: 3)
    monkeypatch.setattr(
        jax, "device_get", lambda x: threads.add(threading.get_ident()) or to_host(x)
    )
    shifts = np.float32([0.5, 1.0, -1.0])
    call = {"fun": slow, "space": SPACE, "run_args": (shifts,), "max_evals": 2000, **CALL}
    with je.layout("in_turn"):
        je.minimize(runs=range(1, 2), checkpoint=tmp_path / "part", **call | {"max_evals": 1152})
        assert len(threads) > 2
        alone = je.minimize(runs=range(1, 2), checkpoint=tmp_path / "part", **call)
        many = je.minimize(runs=3, **call)
        monkeypatch.setattr(heavy, "_HEAVY", np.inf)
        tiles._programs.cache_clear()
        in_one_loop = je.minimize(runs=3, **call)
    np.testing.assert_array_equal(alone.x[0], many.x[1])
    jax.tree.map(np.testing.assert_array_equal, many, in_one_loop)
    np.testing.assert_allclose(many.x, np.tile(shifts[:, None], 3), atol=0.2)
