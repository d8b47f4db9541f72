"""The constants of the default on a `Box`, each with its reason.

They were measured with `benchmarks/bbob.py`, `cec.py`, `nist.py` and `cec2006.py`. `stages/` has
the order of the global search, and `relay.py` puts descents between its steps.
"""

import jax.numpy as jnp
from jax import Array

from jaxevo.algorithms.starts import ANYWHERE, BASIN, PART_ANYWHERE, PART_SMALL, SMALL

# The global search

FULL_UP_TO = 100  # variables; beyond, a full covariance takes too long to learn
MOST_BLOCKS = 32  # times the first population; the room for more would slow every step
MOST_GENES = 2000  # blocks times variables, since many variables can seldom afford a large one
GROWTH = 4  # of each large population over the last; with 8, fits such as Thurber's were missed
WIDE_REACH = 0.2  # of the starting range: a first step that sees the whole of it
WIDE_LENGTH = 2  # and at most this over sqrt(n), since many variables are slow to shrink a step
NEAR_PARTS = 500  # a local run's first step is the range over this, to stay in its basin
SMALL_DEPTH = 3  # a small run's step is down to exp(-this) of a wide one, to try many scales
LARGE_GENERATIONS = 100, 12  # a + b n, which a large run must be able to afford to converge
FINISH_PARTS = 10  # the budget over this is kept to bring the best point to full precision

# Its groups of variables

GROUPING_PARTS = 10  # finding them may take the budget over this, if every pair has to be tried
LARGEST_GROUP = 12  # variables; differential evolution needs too many evaluations for more
GROUP_THIRDS = 2  # and at most this many thirds of all, or CMA-ES on all of them does as well
GROUP_ASKS = 5, 100  # the least and most, times size^1.5; one long run beats several short ones

# Beside descents, which can finish what it finds

FIRST_RUN_EVALS = 350  # for each variable; on a rugged function the first run would creep on
AXES_PASSES = 2  # over all axes in vain, since each new basin changes what the others offer

# The descents

#: Where they start, unless there is a new best point. Fits often have a small optimum.
ROTATION = ANYWHERE, SMALL, PART_SMALL, ANYWHERE, BASIN, PART_ANYWHERE, PART_SMALL
SHORT_ROTATION = BASIN, SMALL, ANYWHERE, ANYWHERE  # for the few that differences can afford
FIT_ROTATION = SMALL, PART_SMALL, ANYWHERE, ANYWHERE, SMALL, ANYWHERE, PART_ANYWHERE, ANYWHERE
LEAST_GRADIENTS = 5  # by differences, that the budget must allow, or a descent gets nowhere
LONGEST = 100  # evaluations for each variable, so that one that crawls cannot take all
LONGEST_PARTS = 8  # unless the budget over this is more

# Their share of the evaluations

SHARE = 0.06  # by differences, where each gradient costs n
SHARE_WITH_GRADIENT = 0.1  # where it costs one
SHARE_WITH_CONSTRAINTS = 0.35  # which the global search sees only as a violation
SHARE_OF_A_FIT = 0.8  # whose descents are short, and use all that the residuals say
LEADING_SHARE = 0.3  # while one from a random start holds the best basin
LEADING_SHARE_OF_MANY = 0.6  # likewise, with gradients or constraints
EARLY_EVALS = 5000  # for each variable; they ask for few points at a time, which slows a long run
LATE_PARTS = 20  # so after those they get only the evaluations over this
OPENING_PARTS = 4  # they wait this part of the budget for the first two stages, which solve most
DISCOUNT = 4  # one that finds a better point pays for its evaluations over this
FUTILE_STEPS, FINE = 3, 8  # one with fewer steps shows that slopes are useless, and pays 8 times
CLEAR_GAIN = 1e-6  # of the cost; less is the same basin, found again


def is_clearly_below(cost: Array, other: Array) -> Array:
    return cost + CLEAR_GAIN * jnp.abs(cost) < other
