"""Two real processes on loopback."""

import socket
import subprocess
import sys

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


def test_two_processes_share_the_runs_and_each_gets_the_whole_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # No collectives, so nothing listens beyond the coordinator's loopback port.
    code = (
        f"import jax; jax.config.update('jax_cpu_collectives_implementation', None){WORK}{JOINED}"
    )
    processes = [
        subprocess.Popen([sys.executable, "-c", code, address, index, tmp_path]) for index in "01"
    ]
    try:
        exec(WORK, alone := {})
        expected = {"seven": alone["search"](7), "one": alone["search"](1)}
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for index in 0, 1:
        for name, result in (expected | {"again": expected["seven"]}).items():
            assert_same_bits(je.load(tmp_path / f"{name}-{index}"), result)
        assert je.load(tmp_path / f"state.{index}-of-2").run.tolist() == [*range(index, 7, 2)]
