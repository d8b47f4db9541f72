"""The default on 1,000 variables and on integers: python -m benchmarks.large_and_whole

Each figure is the median best value of four runs, on a problem with its optimum shifted.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je

CENTRE = np.random.default_rng(0).integers(-15, 16, 20)


def whole_valley(x):
    return jnp.sum(jnp.cumsum(x - CENTRE) ** 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    large = [make(1000).shifted(0) for make in (je.problems.sphere, je.problems.rastrigin)]
    space = je.Box(-20, 20, shape=20, integer=True)
    whole = je.problems.Problem(name="integer schwefel_1_2-20", fun=whole_valley, space=space)
    budgets = {each.name: 100_000 for each in large} | {whole.name: 20_000}
    algorithms = [None, je.Portfolio(), je.GA(), je.SHADE()]
    study = je.studies.run(algorithms, [*large, whole], key=0, runs=4, max_evals=budgets)
    for cell in study.cells:
        print(f"{cell.problem}, {cell.algorithm}: {np.median(cell.scores):.3g}")
