"""python -m benchmarks.gpu_cost [NAME ...]: a step's cost on an H100. Exits 1 on a host wait."""

import argparse
import os
import sys
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np

import jaxevo as je
from benchmarks.gpu_cost import h100
from benchmarks.gpu_cost.counts import Cost, Program
from benchmarks.gpu_cost.searches import evosax_search, jaxevo_search
from jaxevo.engine.plan import memory
from jaxevo.studies.names import ALGORITHMS

PEERS = {"GA": "SimpleGA", "SHADE": "DifferentialEvolution", "CMAES": "CMA_ES"}
PEERS |= {"OpenES": "Open_ES", "PGPE": "PGPE", "PSO": "PSO"}
MOST_WAITS = 0.2  # a step; NSGA2 and NSGA3 have two more, for the loop of their sort
COLUMNS = "kernels", "host waits", "MB", "model, us", "scratch MB", "padding"


def compiled_costs(search: object) -> tuple[list[Cost], float]:
    """The parts of a step, and the program's scratch in bytes."""
    with mock.patch.object(memory, "of_device", lambda device: h100.MEMORY):
        compiled = h100.compile_for_h100(search)
    return Program(compiled.as_text()).step_costs(), compiled.memory_analysis().temp_size_in_bytes


def padding(name: str, n: int, population: int | None) -> float:
    """Ignored evaluations for each one used, in eight of the same runs, side by side on the CPU."""
    with je.layout("side_by_side"):
        result = jaxevo_search(name, 8, n, population)(0)
    return np.sum(result.padding, dtype=float) / np.sum(result.evals, dtype=float)


def show(label: str, costs: list[Cost], scratch: float, wasted: str, listed: bool) -> None:
    kernels, waits, size, model = (
        sum(getattr(cost, part) for cost in costs) for part in ("kernels", "waits", "size", "model")
    )
    figures = (
        f"{kernels:.0f} | {waits:.2f} | {size / 1e6:,.0f} | {model:,.0f} | {scratch / 1e6:,.0f}"
    )
    print(f"| {label} | {figures} | {wasted} |", flush=True)
    for cost in sorted(costs, key=lambda cost: -cost.model)[: 25 * listed]:
        print(f"    {cost.model:8.1f} us {cost.size / 1e6:8.1f} MB  {cost.label}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(ALGORITHMS)}; by default all")
    parser.add_argument("--runs", type=int, default=1024)
    parser.add_argument("-n", type=int, default=30, help="variables")
    parser.add_argument("--population", type=int)
    parser.add_argument("--list", action="store_true", help="print the costliest parts")
    options = parser.parse_args()
    if unknown := set(options.names) - set(ALGORITHMS):
        parser.error(f"unknown name {unknown.pop()!r}; choose from {', '.join(ALGORITHMS)}")
    shape, waiting = (options.runs, options.n, options.population), []
    print(f"JAX {jax.__version__}, {options.runs:,} runs in {options.n} variables.")
    print("The compiler's counts for one step, and a model. These are not timings.\n")
    print("| |", " | ".join(COLUMNS), "|\n" + "| --- " * (len(COLUMNS) + 1) + "|")
    for name in options.names or ALGORITHMS:
        costs, scratch = compiled_costs(jaxevo_search(name, *shape))
        show(f"`{name}`", costs, scratch, f"{padding(name, *shape[1:]):.1%}", options.list)
        if sum(cost.waits for cost in costs) >= MOST_WAITS + 2 * name.startswith("NSGA"):
            waiting.append(name)
        if peer := PEERS.get(name):
            show(f"evosax `{peer}`", *compiled_costs(evosax_search(peer, *shape)), "", options.list)
    if waiting:
        print(
            f"\nThe host waits at every step of {', '.join(waiting)}; see --list.", file=sys.stderr
        )
    return bool(waiting)


if __name__ == "__main__":
    sys.exit(main())
