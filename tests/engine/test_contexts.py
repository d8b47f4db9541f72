"""The caller's JAX settings, devices and machine."""

import contextlib
from concurrent import futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo._core import futures as waiting
from jaxevo.engine.plan import machine
from jaxevo.engine.run.host import calls as host_calls
from tests.helpers import assert_same_bits, by_scan, python, sphere, thorough

BOX, GA = je.Box(-5, 5, shape=2), je.GA(population=20)
CALL = {"key": 0, "max_evals": 200, "algorithm": GA}


def everything():
    optimizer, own = je.Optimizer(GA, BOX, key=0), je.AskTell(GA, BOX)
    optimizer.tell(np.sum(optimizer.ask() ** 2, axis=1))
    return jax.device_get(
        [
            je.minimize(lambda x: jnp.log(x[0]), BOX, runs=3, **CALL).best(),
            je.argmin(sphere, BOX, **CALL),
            je.minimize(je.host(np.sum), BOX, **CALL),
            optimizer.result,
            jax.jit(lambda: own.result(by_scan(own, sphere, 0, 3)))(),
        ]
    )


@pytest.mark.alternating
def test_strict_settings_change_nothing(layout):
    with contextlib.ExitStack() as stack:
        for setting in (
            jax.numpy_dtype_promotion("strict"),
            jax.numpy_rank_promotion("raise"),
            jax.transfer_guard("disallow"),
            jax.debug_nans(True),
            jax.default_prng_impl("rbg"),
        ):
            stack.enter_context(setting)
        strict = everything()
    assert_same_bits(strict, everything())


MESHES = """
import jax, jax.numpy as jnp, numpy as np, jaxevo as je
from jax.sharding import AxisType
from tests.helpers import by_scan, unoptimised
call = dict(space=je.Box(-5, 5, shape=2), key=0, max_evals=2000, algorithm=je.GA(population=20))
bowl, split = lambda x, c: jnp.sum(jnp.where(c > 0, x - c, 0) ** 2), jax.P("d")
near = lambda found: np.testing.assert_allclose(found, [1, 2], atol=0.05)
auto, explicit = (jax.make_mesh((2,), ("d",), (k,)) for k in (AxisType.Auto, AxisType.Explicit))
on = lambda mesh: jax.device_put(jnp.array([1.0, 2.0]), jax.NamedSharding(mesh, split))
as_args = lambda c: je.minimize(bowl, args=(c,), **call).x
closed_over = lambda c: je.minimize(lambda x: bowl(x, c), **call).x
own = je.AskTell(call["algorithm"], call["space"])
asked = lambda c: own.result(by_scan(own, lambda x: bowl(x, c), c.astype(int), 99)).x[0]
scaled = lambda c, w: je.argmin(lambda x: bowl(x, c * w[0]), **call).x[:1] * w[1]

with je.layout(LAYOUT), unoptimised():
    near(as_args(on(auto)))
    if LAYOUT == "in_turn":  # whose kernel would abort
        near(jax.jit(closed_over)(on(auto))), near(jax.jit(as_args)(on(explicit)))
        with jax.set_mesh(auto):
            pinned = lambda x, c: bowl(jax.lax.with_sharding_constraint(x, split), c)
            near(je.minimize(pinned, args=(on(auto),), **call).x)
    with jax.set_mesh(explicit):
        near(as_args(on(explicit))), near(closed_over(on(explicit)))
        near(jax.jit(jax.vmap(lambda c: as_args(c)[0]))(on(explicit)))
        near(jax.jit(jax.vmap(asked))(on(explicit)))
    on_shards = jax.shard_map(scaled, mesh=explicit, in_specs=(split, jax.P()), out_specs=split)
    total = lambda c, w: on_shards(c, w).sum()
    slopes = jax.jit(jax.grad(total, (0, 1)))(on(explicit), jnp.ones(2))
    np.testing.assert_allclose(jax.device_get(slopes), [[1, 1], [3, 3]], rtol=1e-4)
"""


@pytest.mark.parametrize("name", ["in_turn", *thorough("side_by_side")])
def test_meshes_sharded_data_and_shard_map(name):
    python(f"LAYOUT = {name!r}{MESHES}", XLA_FLAGS="--xla_force_host_platform_device_count=2")


def test_a_key_of_another_generator_is_named():
    key = jax.random.key(0, impl="rbg")
    for given in key, jax.random.key_data(key):
        with pytest.raises(TypeError, match=r"rbg.*threefry2x32"):
            je.minimize(sphere, BOX, **CALL | {"key": given})


V2 = {"a/memory.max": "4000", "a/b/memory.max": "max", "a/cpu.max": "50000 100000"}
V1 = {"memory/a/b/memory.limit_in_bytes": "4000", "cpu/a/b/cpu.cfs_quota_us": "-1"}
V1 |= {"cpu/a/cpu.cfs_quota_us": "50000", "cpu/a/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "files"), [("0::/a/b", V2), ("4:memory:/a/b\n3:cpu,cpuacct:/a/b", V1)]
)
def test_the_limits_of_a_nested_control_group_hold(groups, files, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "ROOT", tmp_path)
    for name in "memory", "_quota":
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    assert (machine.cores(), machine.memory()) == (1, 4000)
    # The state alone is above that. The compiler's scratch, which differs by version, need not be.
    with pytest.raises(ValueError, match=r"the machine has 0\.0 GB"):
        je.minimize(sphere, BOX, **CALL)


def test_no_wait_for_a_worker_is_untimed(monkeypatch):
    """Windows would not let Ctrl-C through one."""
    timeouts = []

    def wait(pending, timeout, when):
        timeouts.append(timeout)
        return futures.wait(pending, timeout, when)

    for module in waiting, host_calls:
        monkeypatch.setattr(module, "wait", wait)
    with futures.ThreadPoolExecutor(2) as pool:
        for fun in sphere, je.host(np.sum, executor=pool):
            timeouts.clear()
            je.minimize(fun, BOX, **CALL)
            assert 0 < max(timeouts) < 1
