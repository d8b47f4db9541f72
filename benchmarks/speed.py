"""Compare jaxevo's speed with its peers': python -m benchmarks.speed [CASE ...]"""

import argparse
import os
import platform

import jax

from benchmarks.cases import CASES
from benchmarks.harness import CORES, compare

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--rounds", type=int, default=5, help="timed calls of each side")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the sides share a GPU
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"{versions}, {CORES} cores, {jax.default_backend()}\n")
    for name in arguments.cases or CASES:
        print(compare(CASES[name], arguments.rounds), flush=True)
