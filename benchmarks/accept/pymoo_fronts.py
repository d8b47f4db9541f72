"""NSGA2 against pymoo's: median hypervolume of 31 runs of 25,000 evaluations."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxevo as je
from benchmarks.accept import Row
from benchmarks.cases.nsga2 import pymoo_run
from benchmarks.harness import on_every_core


def rows() -> Iterator[Row]:
    for name in "zdt1", "zdt2", "zdt3", "zdt4", "zdt6", "dtlz2":
        problem = getattr(je.problems, name)()
        reference = [1.1] * problem.front.shape[1]
        call = {"key": 0, "algorithm": je.NSGA2(), "runs": 31, "max_evals": 25_000}
        ours = np.median(je.minimize(problem.fun, problem.space, **call).hypervolume(reference))
        peer = partial(pymoo_run, name=name, reference=reference, n_var=problem.space.size)
        theirs = on_every_core(peer, 31)(0)[1]
        measured = f"{ours:.4f} ({ours / theirs - 1:+.2%})"
        yield Row(problem.name, f"pymoo {theirs:.4f}", measured, "-0.5%", ours >= 0.995 * theirs)
