"""Items that threads share inside a compiled program, against NumPy."""

import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo.fast import threads
from tests.helpers import assert_same_bits, python


def scaled(matrix, vector, factor, nothing):
    return {"y": factor * jnp.sum(matrix * vector, axis=1), "up": vector > 0, "none": nothing}


def each(*args, function=scaled):
    return threads.item_by_item(function, *args, cores=lambda: 3)


def uses_threads(function, *args):
    return "buffer_python_cpu_callback" in jax.jit(function).lower(*args).as_text()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nested_batches_of_any_inputs_give_each_item_its_own(dtype, monkeypatch):
    rng, started, start = np.random.default_rng(0), [], threads.in_background
    monkeypatch.setattr(threads, "in_background", lambda work: started.append(1) or start(work))
    matrices, vectors = rng.normal(size=(5, 2, 3)), rng.normal(size=(5, 37, 3))
    args = [a.astype(dtype) for a in (matrices, vectors, rng.normal(size=37), np.zeros(0))]
    batched = jax.vmap(jax.vmap(each, (None, 0, 0, None)), (0, 0, None, None))
    with jax.enable_x64(dtype == np.float64):
        found = jax.device_get(jax.jit(batched)(*args))
    expected = np.einsum("oij,orj,r->ori", *args[:3])
    np.testing.assert_allclose(found["y"], expected, atol=100 * np.finfo(dtype).eps)
    assert_same_bits(found["up"], vectors > 0)
    assert (found["y"].dtype, found["none"].shape) == (dtype, (5, 37, 0))
    assert len(started) == 1 + 3  # a compile, and a worker for each core


def test_keys_go_through_and_what_threads_cannot_serve_stays_a_loop():
    keys, seen = jax.random.split(jax.random.key(0), 9), set()
    drawn = jax.vmap(lambda key: each(key, function=jax.random.bits))
    assert uses_threads(drawn, keys)
    assert_same_bits(jax.jit(drawn)(keys), jax.vmap(jax.random.bits)(keys))
    assert not uses_threads(drawn, keys[:3])

    def noting(x):
        return jax.pure_callback(lambda x: seen.add(threading.get_ident()) or x, x, x)

    for function, dtype in (noting, np.float32), (jnp.negative, jnp.bfloat16):
        batched, x = jax.vmap(lambda x, f=function: each(x, function=f)), jnp.arange(9, dtype=dtype)
        assert not uses_threads(batched, x)
        assert_same_bits(jax.jit(batched)(x), function(x))


def test_a_search_on_threads_is_the_eager_one_and_can_still_be_exported(quick_compile):
    def fun(x, a):  # JAX 0.12 spells out `interp` and `ldexp` only when it lowers them
        return jnp.ldexp(jnp.interp(x - a, jnp.array([-2.0, 0, 2]), jnp.array([2.0, 0, 2])), 1)

    def search(shift):
        call = {"key": 0, "max_evals": 90, "runs": 6, "algorithm": je.GA(population=10)}
        return je.minimize(fun, je.Box(-1, 1), args=(shift,), **call).x

    shift = np.float32(0.3)
    assert uses_threads(search, shift)
    assert_same_bits(jax.jit(search)(shift), search(shift))
    assert_same_bits(jax.export.export(jax.jit(search))(shift).call(shift), search(shift))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_one_core_does_not_wait_for_itself_and_ctrl_c_stays_ctrl_c():
    """After a large product, the callback runs on the only thread of XLA's pool."""
    program = """
import faulthandler, os, signal, time
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
faulthandler.dump_traceback_later(120, exit=True)
signal.signal(signal.SIGINT, signal.default_int_handler)
import jax, jax.numpy as jnp
from jaxevo.fast import threads
def of_rows(a, cores):
    one = lambda row: threads.item_by_item(lambda r: jnp.max(a @ (a + r)), row, cores=cores)
    return jax.vmap(one)(a[:4])
print(jax.jit(lambda a: of_rows(a @ a / 512, lambda: 1))(jnp.ones((512, 512))).tolist())
finish = threads._finish
def interrupted(workers):
    late = lambda: time.sleep(0.3) or os.kill(os.getpid(), signal.SIGINT) or time.sleep(0.3)
    finish([*workers, threads.in_background(late)])
threads._finish = interrupted
try:
    jax.jit(lambda a: of_rows(a, lambda: 1))(jnp.ones((4, 4)))
    time.sleep(2)
    time.sleep(2)
except KeyboardInterrupt:
    print("interrupted")
"""
    assert python(program).splitlines() == [str([1024.0] * 4), "interrupted"]
