"""The calls behind tests/format_3, whose files commit b7185d4 wrote.

Each name has a checkpoint paused partway and the result of the unbroken call, which for `SEARCHES`
is its finished checkpoint. Never write the files again, nor change a call. Most calls are those of
release 0.2's files, so that the tests share their programs.
"""

import functools

import optax

import jaxevo as je
from tests import saved_searches_0_2 as earlier
from tests.saved_searches import one

ADAM = optax.adam(0.05)
WEIGHTS = je.Box({"bias": -2.0, "w": [-2.0, -2.0]}, {"bias": 3.0, "w": [3.0, 3.0]})


def of_weights(weights):
    return one(weights["w"]) + abs(weights["bias"])


def with_optax(checkpoint=None, optimizer=ADAM):
    algorithm = je.OpenES(population=8, optimizer=optimizer)
    return je.minimize(
        of_weights, WEIGHTS, algorithm=algorithm, checkpoint=checkpoint, **earlier.CALL
    )


def side_by_side(checkpoint=None):
    with je.layout("side_by_side"):
        return earlier.of_algorithm(je.CMAES, checkpoint)


#: By name, a function of the checkpoint's path. In this order, a half of the tests has the calls
#: that it also has in test_release_0_2.py.
SEARCHES = {
    "constrained": functools.partial(earlier.of_feature, "equalities"),
    "noisy": functools.partial(earlier.of_feature, "noisy"),
    "CMAES-side_by_side": side_by_side,
    "CMAES": functools.partial(earlier.of_algorithm, je.CMAES),
    "optax": with_optax,
    "Restarts": functools.partial(earlier.of_algorithm, je.Restarts),
}


class Meter:
    """Counts a host function's calls, and presses Ctrl-C in place of the one after `limit`."""

    def __init__(self, limit=None):
        self.calls, self.limit = 0, limit

    def __getstate__(self):
        return {}

    def count(self):
        if self.calls == self.limit:
            raise KeyboardInterrupt
        self.calls += 1


def metered(x, centre, meter):
    meter.count()
    return float(abs(x - centre).max())


def of_host(checkpoint, meter, centre=0.5):
    """It was stopped in its third step, after 19 calls."""
    call = {"key": 7, "max_evals": 80, "history": 4, "args": (centre, meter)}
    return je.minimize(
        je.host(metered), earlier.SPACE, algorithm=earlier.GA, checkpoint=checkpoint, **call
    )


#: It was left in its third step with rows 0 to 2 told, each with a constraint and an equality.
optimizer, tell = earlier.optimizer, earlier.tell
