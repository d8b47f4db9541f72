"""Two real processes on loopback."""

import contextlib
import socket
import subprocess
import sys

import numpy as np

import jaxevo as je
from tests.helpers import assert_same_bits

WORK = """
import numpy as np, jaxevo as je
def search(runs, key=1, **more):
    fun = lambda x, centre: ((x["a"] - centre) ** 2).sum()
    return je.minimize(fun, je.Box({"a": [-9, -9]}, 9), key=key, runs=runs, max_evals=500,
                       run_args=(np.arange(runs, dtype=np.float32),), algorithm=GA, **more)
GA = je.GA(population=20)
"""
JOINED = """
import os, sys, jax, pytest
from tests.helpers import unoptimised
(as_in_the_test := unoptimised()).__enter__()
os.chdir(sys.argv[3])
address, index = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
search(7, checkpoint="state").save(f"seven-{index}")
search(7, checkpoint="state").save(f"again-{index}")
with pytest.raises(ValueError, match="same call"):
    search(7, key=index)
with pytest.raises((ZeroDivisionError, RuntimeError)[1 - index], match="division"):
    fails = je.host(lambda x: 1 / (1 - index))
    je.minimize(fails, je.Box(0, 1), key=0, runs=2, max_evals=20, algorithm=GA)
if index == 1:
    open("damaged.1-of-2", "w").write("not a checkpoint")
with pytest.raises((RuntimeError, ValueError)[index], match="damaged"):
    search(7, checkpoint="damaged")
search(1).save(f"one-{index}")
"""


POPULATION = """
import numpy as np, jaxevo as je
def search(max_evals, **more):
    return je.minimize(lambda x: (x**2).sum(), je.Box(-2, 2, shape=9), key=0, max_evals=max_evals,
                       algorithm=je.OpenES(population=8, decay=1), **more)
"""
TOGETHER = """
import os, sys, jax
from jax._src.lib import _jax
from tests.helpers import unoptimised
(as_in_the_test := unoptimised()).__enter__()
os.chdir(sys.argv[3])
address, index = sys.argv[1], int(sys.argv[2])
usual = _jax.make_gloo_tcp_collectives  # which would listen at the machine's own name
_jax.make_gloo_tcp_collectives = lambda *a, **k: usual(*a, **k, hostname="127.0.0.1")
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
assert search(400, checkpoint="state", callback=lambda _: index == 1).status == je.Status.STOPPED
if index == 0:
    os.remove("state.0-of-2")
search(400, checkpoint="state").save(f"whole-{index}")
"""


@contextlib.contextmanager
def two_processes(code, folder):
    """They run during the block."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [subprocess.Popen([sys.executable, "-c", code, address, i, folder]) for i in "01"]
    try:
        yield
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_share_one_runs_population_and_agree_on_stopping_and_resuming(tmp_path):
    with two_processes(POPULATION + TOGETHER, tmp_path):
        exec(POPULATION, alone := {})
        expected = alone["search"](400)
    assert_same_bits(found := je.load(tmp_path / "whole-0"), je.load(tmp_path / "whole-1"))
    np.testing.assert_allclose(found.history.fun, expected.history.fun, rtol=1e-3)


def test_two_processes_share_the_runs_and_each_gets_the_whole_result(tmp_path):
    # No collectives, so nothing listens beyond the coordinator's loopback port.
    code = "import jax; jax.config.update('jax_cpu_collectives_implementation', None)"
    with two_processes(code + WORK + JOINED, tmp_path):
        exec(WORK, alone := {})
        expected = {"seven": alone["search"](7), "one": alone["search"](1)}
    for index in 0, 1:
        for name, result in (expected | {"again": expected["seven"]}).items():
            assert_same_bits(je.load(tmp_path / f"{name}-{index}"), result)
        assert je.load(tmp_path / f"state.{index}-of-2").run.tolist() == [*range(index, 7, 2)]
