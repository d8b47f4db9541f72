"""The calls behind tests/format_1/algorithms, whose files commit 79adc0b wrote.

Each name has a checkpoint paused partway, the result of the unbroken call and, unless it needs
gradients, the checkpoint of an `Optimizer`. Never write the files again, nor change a call.
"""

import jax.numpy as jnp

import jaxevo as je

SPACE = je.Box(-2, 3, shape=3)
CALL = {"key": 7, "max_evals": 1600, "history": 8}
RUNS = 2
_WALK = je.ops.SolisWets(n_it=10)

ALGORITHMS = {
    "default": None,
    "default-two-objectives": None,
    "CCO": je.CCO(population=8),
    "CHC": je.CHC(population=8),
    "CHC-SolisWets": je.CHC(population=8, local_search=_WALK),
    "CMAES": je.CMAES(max_growth=4),
    "CMAES-diagonal": je.CMAES(max_growth=4, diagonal=True),
    "FamilyCompetition": je.FamilyCompetition(population=8),
    "G3": je.G3(population=8),
    "GA": je.GA(population=8),
    "IMDM": je.IMDM(),
    "MCPC": je.MCPC(population=8),
    "MGG": je.MGG(population=8),
    "NSGA2": je.NSGA2(population=8),
    "NSGA2-self-adaptive": je.NSGA2(population=8, self_adaptive=True),
    "Polished": je.Polished(),
    "Portfolio": je.Portfolio(population=6),
    "RCMA": je.RCMA(population=8),
    "SHADE": je.SHADE(population=8, memory=5),
    "SelfAdaptiveSBX": je.SelfAdaptiveSBX(population=8, mutation_rate=0.1),
}


def one(x):
    return 1 + jnp.max(jnp.abs(x - 0.75), axis=-1)


def two(x):
    return jnp.stack([one(x), one(x + 1)], axis=-1)


def objective(name):
    return two if name.startswith(("NSGA2", "default-two")) else one


def search(name, **more):
    return je.minimize(objective(name), SPACE, algorithm=ALGORITHMS[name], runs=RUNS, **CALL | more)


def optimizer(name, checkpoint):
    return je.Optimizer(ALGORITHMS[name], SPACE, checkpoint=checkpoint, **CALL)
