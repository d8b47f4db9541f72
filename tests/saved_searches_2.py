"""The calls behind tests/format_2. Never write the files again, nor change a call.

Each of `SEARCHES` has a checkpoint that finished with 600 evaluations. The `optimizer` was left in
its third step, with rows 1 and 4 told and a point added.
"""

import jax
import jax.numpy as jnp

import jaxevo as je
from tests.saved_searches import SPACE, one, two

MIXED = je.Mixed({"x": SPACE, "extra": je.Choice([2.0, 0.0, 1.0])})
WORDS = je.Mixed({"x": je.Box(0, 1), "word": je.Choice(["long", "a", "longer"])})
STALL = je.Stop(stall_evals=2000)

SEARCHES = {
    "Annealing": (lambda order: jnp.sum(order * jnp.arange(9)), je.Permutation(9), {}),
    "MixedCMAES": (lambda point: one(point["x"]) + point["extra"], MIXED, {}),
    "MOEAD": (two, SPACE, {"algorithm": je.MOEAD(population=8)}),
    "NSGA3": (two, SPACE, {"algorithm": je.NSGA3(population=8), "stop": STALL}),
    "OpenES": (one, SPACE, {"algorithm": je.OpenES(population=8)}),
    "PGPE": (one, SPACE, {"algorithm": je.PGPE(population=8)}),
    "PSO": (one, SPACE, {"algorithm": je.PSO(population=8), "stop": STALL}),
    "noisy": (je.noisy(lambda x, key: one(x) + jax.random.normal(key) / 99), SPACE, {}),
}


def search(name, checkpoint, max_evals=600):
    fun, space, more = SEARCHES[name]
    call = {"key": 7, "runs": 2, "history": 4, "max_evals": max_evals, "checkpoint": checkpoint}
    return je.minimize(fun, space, **call, **more)


def optimizer(checkpoint):
    return je.Optimizer(je.GA(population=8), WORDS, key=7, max_evals=80, checkpoint=checkpoint)
