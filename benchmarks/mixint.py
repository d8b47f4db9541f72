"""`benchmarks.bbob`'s score on bbob-mixint, where four variables in five are integers.

python -m benchmarks.mixint default Portfolio ...
"""

import contextlib
import sys
import tempfile

import cocoex
import jax
import numpy as np

import jaxevo as je
from benchmarks.bbob import TARGETS
from jaxevo.studies.names import algorithm_named

BUDGETS = 1000, 20_000


def optimum(problem) -> float:
    """COCO tells where it is only through a file."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        return problem(np.loadtxt("._bbob_problem_best_parameter.txt"))


def score(name: str, problems: list, optima: np.ndarray, budget: int) -> float:
    first = problems[0]
    whole = np.arange(first.dimension) < first.number_of_integer_variables
    result = je.minimize(
        je.host(lambda x, which: problems[which](x)),
        je.Box(first.lower_bounds, first.upper_bounds, integer=whole),
        key=0,
        algorithm=None if name == "default" else algorithm_named(name, {}),
        runs=len(problems),
        run_args=(np.arange(len(problems)),),
        max_evals=budget,
        history=0,
    )
    return np.mean((np.asarray(result.fun) - optima)[:, None] <= TARGETS)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    suite = cocoex.Suite("bbob-mixint", "instances: 1-4", "dimensions: 10")
    problems = [suite.get_problem(index) for index in range(len(suite))]
    optima = np.array([optimum(problem) for problem in problems])
    for name in sys.argv[1:] or ["default"]:
        for budget in BUDGETS:
            print(f"{name}, {budget}: {score(name, problems, optima, budget):.3f}", flush=True)
