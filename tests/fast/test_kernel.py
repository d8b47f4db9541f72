"""The kernel is on where it should be, and never decides whether a program works."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo.fast import kernel_rules
from tests.helpers import programs_in_turn, python, sphere

CALL = {
    "space": je.Box(-5, 5, shape=3),
    "key": 0,
    "max_evals": 99,
    "algorithm": je.GA(population=9),
}
TABLE = np.linspace(0, 1, 9000, dtype=np.float32)


def test_random_objectives_work_and_agree_on_both_routes():
    """In a process of its own, with two devices, since the fault would be an abort."""
    code = "from tests.fast.random_objectives import *; print(*map(compare_routes, range(6)))"
    took_the_kernel = python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2").split()
    assert 1 <= took_the_kernel.count("True") < 6


IN_A_LOOP = """
import jax, jax.numpy as jnp, jaxevo as je
def solve(a):
    call = dict(args=(a,), key=0, max_evals=99, algorithm=je.SHADE(population=9), history=0)
    return je.argmin(lambda x, a: jnp.sum((x - a) ** 2), je.Box(-5, 5, shape=2), **call).x
print(jax.jit(lambda: jax.lax.map(jax.jacfwd(solve), jnp.arange(2.0)))().mean())
"""


def test_a_constant_input_does_not_abort_a_kernel_in_the_users_loop():
    """The constant is the lone run's number."""
    assert float(python(IN_A_LOOP)) == pytest.approx(1, rel=1e-4)


def kernels(program):
    """The engine's own that reached machine code. XLA may pass over the mark in the program."""
    return len(
        set(re.findall(rb"jit_call_[.\d]*_kernel", program.runtime_executable().serialize()))
    )


def test_the_compiled_search_has_its_kernels_eagerly_and_under_jit(monkeypatch, quick_compile):
    def fun(x):
        looked_up = jnp.asarray(TABLE)[(100 * abs(x[0])).astype(int)]
        return sphere(x) + looked_up + jnp.interp(x[1], jnp.arange(4.0), jnp.arange(4.0) ** 2)

    programs = programs_in_turn(monkeypatch)
    je.minimize(fun, **CALL)
    assert kernels(programs[0].start) == kernels(programs[0].advance) == 1
    assert kernels(jax.jit(lambda: je.minimize(fun, **CALL).x).lower().compile()) == 2


def test_the_size_of_a_tile_does_not_cost_the_kernel(monkeypatch, quick_compile):
    programs, space = programs_in_turn(monkeypatch), je.Box(-5, 5, shape=12)
    je.minimize(sphere, space, key=0, max_evals=300, algorithm=je.CMAES())
    assert programs[0].tile_bytes > 2**19
    assert kernels(programs[0].start) == kernels(programs[0].advance) == 1


def test_the_users_jit_fuses_the_same_products_of_cmaes():
    space = je.Box(-5, 5, shape=10)  # a vector of eight, and two more
    search = lambda: je.minimize(sphere, space, key=0, max_evals=900, algorithm=je.CMAES()).x  # noqa: E731
    np.testing.assert_array_equal(jax.jit(search)(), search())


def test_a_narrow_dtype_is_named():
    fun = lambda x: jnp.max(x.astype(jnp.bfloat16))  # noqa: E731
    assert "in bfloat16" in je.fast.why_not_one_kernel(lambda: je.minimize(fun, **CALL))[0]


def test_a_newer_jax_is_not_slow_in_silence(monkeypatch, quick_compile):
    monkeypatch.setattr(kernel_rules, "JAX_IS_TESTED", False)
    with pytest.warns(UserWarning, match="newer than those .* slower"):
        result = je.minimize(lambda x: sphere(x) + 0.123, **CALL)
    assert result.fun == pytest.approx(sphere(result.x) + 0.123)


def small_integers(x):
    return jnp.max((abs(x) * 40).astype(jnp.uint8))


def test_a_kernel_that_xla_refuses_gives_way_eagerly_and_under_jit(monkeypatch):
    """With the rule against it taken out. Only JAX 0.10 refuses this one."""
    call = {"space": je.Box(-5, 5, shape=64), "key": 0, "max_evals": 300, "algorithm": je.GA()}
    expected = je.minimize(small_integers, **call)
    monkeypatch.setattr(kernel_rules, "fits_a_kernel", lambda equation: True)

    def search():
        return je.minimize(small_integers, history=7, **call)

    assert search().fun == jax.jit(search)().fun == expected.fun == small_integers(expected.x)
    reasons = je.fast.why_not_one_kernel(search)
    assert ["XLA refuses" in each for each in reasons] == [True] * (jax.__version_info__ < (0, 11))
