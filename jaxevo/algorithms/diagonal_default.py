"""What the default gives up with many variables, beyond what its algorithm says of itself."""

from jaxevo.algorithms.abilities import Sizes
from jaxevo.algorithms.base import Algorithm
from jaxevo.algorithms.cma.descent import MAX_FULL
from jaxevo.algorithms.cmaes import CMAES
from jaxevo.algorithms.mixed_cmaes import MixedCMAES
from jaxevo.algorithms.portfolio import Portfolio
from jaxevo.algorithms.relay import Relay
from jaxevo.algorithms.schedule import FULL_UP_TO


def weaknesses_of_the_default(algorithm: Algorithm, sizes: Sizes) -> list[str]:
    """Descents with gradients make up for a diagonal covariance.

    And nothing is lost by one if there are fewer evaluations than a full one has entries.
    """
    has_cma = isinstance(algorithm, Relay | Portfolio | CMAES | MixedCMAES)
    could_learn = sizes.reals > FULL_UP_TO and sizes.max_evals >= sizes.reals**2
    if algorithm.uses_gradient or not (has_cma and could_learn):
        return []
    full = 'CMAES(stagnation="grow")' if isinstance(algorithm, CMAES) else "CMAES()"
    can_be_full = sizes.reals == sizes.variables <= MAX_FULL
    way_out = f"algorithm=je.{full} learns that too, and " * can_be_full
    return [
        f"With {sizes.reals:,} variables and no gradient, the default's CMA-ES learns only their "
        f"scales, and not how they interact, as it does up to {FULL_UP_TO}; {way_out}"
        f"algorithm=je.{algorithm!r} is this search without the warning."
    ]
