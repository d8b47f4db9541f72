"""The calls behind tests/format_3/0.3, whose files release 0.3.0 wrote.

Each name has a checkpoint paused partway and the result of the unbroken call. Never write the
files again, nor change a call. They hold the states and the fields that are new in that release.
"""

import functools

import jax.numpy as jnp
import numpy as np

import jaxevo as je
from tests import saved_searches_0_2 as earlier
from tests.saved_searches import SPACE, one

TIMES = np.float32([0, 0.5, 1, 1.5, 2, 3])
MEASURED = np.float32([2.6, 1.9, 1.6, 1.2, 1.1, 0.8])


def misses(x):
    return x[0] * jnp.exp(-x[1] * TIMES) + x[2] - MEASURED


def fit(checkpoint=None):
    return je.least_squares(misses, SPACE, checkpoint=checkpoint, **earlier.CALL)


def with_outputs(x):
    return je.Constrained(one(x), constraints=1 - x[0]), {"twice": 2 * x}


def outputs(checkpoint=None):
    call = earlier.CALL | {"algorithm": earlier.GA, "max_evals": 400, "checkpoint": checkpoint}
    return je.minimize(with_outputs, SPACE, has_aux=True, keep_points=True, **call)


def simulator(checkpoint=None):
    fun = je.host(earlier.on_host, workers=4)
    return je.minimize(fun, SPACE, checkpoint=checkpoint, **earlier.CALL | {"max_evals": 200})


def side_by_side(checkpoint=None):
    with je.layout("side_by_side"):
        return earlier.of_algorithm(je.Relay, checkpoint)


#: By name, a function of the checkpoint's path.
SEARCHES = {
    "Relay": functools.partial(earlier.of_algorithm, je.Relay),
    "Relay-side_by_side": side_by_side,
    "NSGA3": functools.partial(earlier.of_algorithm, je.NSGA3),
    "MOEAD": functools.partial(earlier.of_algorithm, je.MOEAD),
    "equalities": functools.partial(earlier.of_feature, "equalities"),
    "noisy": functools.partial(earlier.of_feature, "noisy"),
    "bits": functools.partial(earlier.of_feature, "bits"),
    "fit": fit,
    "outputs": outputs,
    "simulator": simulator,
}
study = earlier.study
