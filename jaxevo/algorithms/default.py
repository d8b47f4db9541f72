"""The algorithm for a call that names none. docs/choosing.md has the measurements."""

from jaxevo._core.noise import Noise
from jaxevo.algorithms.abilities import Sizes
from jaxevo.algorithms.annealing import Annealing
from jaxevo.algorithms.base import Algorithm
from jaxevo.algorithms.breeding import in_whole_rounds
from jaxevo.algorithms.cma import usual_population
from jaxevo.algorithms.cma.descent import MAX_FULL
from jaxevo.algorithms.cmaes import CMAES
from jaxevo.algorithms.ga import GA
from jaxevo.algorithms.mixed_cmaes import MixedCMAES, usual_size
from jaxevo.algorithms.nsga2 import NSGA2
from jaxevo.algorithms.nsga3 import NSGA3
from jaxevo.algorithms.portfolio import Portfolio
from jaxevo.algorithms.relay import Relay
from jaxevo.algorithms.restarts import Restarts
from jaxevo.algorithms.schedule import FULL_UP_TO
from jaxevo.algorithms.subset_ga import SubsetGA
from jaxevo.spaces import BitCoded, Bits, Box, Space


def default_algorithm(
    space: Space,
    max_evals: int,
    starts: int,
    objectives: int,
    noise: Noise | None,
    workers: int,
    resumed: str | None,
) -> Algorithm:
    """An algorithm whose first population fits the budget and holds the `starts` points of `x0`.

    It keeps the `workers` busy. A checkpoint goes on with the algorithm that wrote it, whose name
    is `resumed`.
    """

    def population(usual: int, generations: int) -> int:
        size = in_whole_rounds(min(usual, max_evals // generations), workers)
        return max(size, min(4, max_evals), starts, 2)

    def own_size(usual: int) -> int | None:
        is_fine = starts <= usual <= max_evals and usual % workers == 0
        return None if is_fine else population(usual, 1)

    if objectives > 2 and resumed != "NSGA2":
        # More directions cover more of a front with many objectives, if the budget can feed them.
        affordable = min(max_evals // 340, 220) if objectives > 3 else 0
        return NSGA3(population=population(max(NSGA3.population, affordable), 20))
    if objectives > 1:
        return NSGA2(population=population(100, 20))
    reals, is_noisy = space._reals, noise is not None
    # The bits of a code are digits, not items, and GA does better on those.
    is_subset = isinstance(space, Bits) and not isinstance(space, BitCoded)
    if is_subset and not is_noisy and resumed != "GA":
        return Restarts(algorithm=SubsetGA(population=population(SubsetGA.population, 50)))
    if isinstance(space, Bits) or (is_noisy and reals < space.size):
        return GA(population=population(50, 50))
    if not reals:
        return Annealing(population=population(Annealing.population, 50))
    if reals < space.size:
        return MixedCMAES(population=own_size(usual_size(reals)))
    size = own_size(usual_population(reals))
    if is_noisy:
        # More points with one key average no luck away. They only follow that key's optimum more
        # closely, and leave fewer generations to average over.
        growth = 1 if noise is Noise.COMMON else CMAES.max_growth
        is_large = space.size > FULL_UP_TO
        return CMAES(population=size, max_growth=growth, diagonal=is_large, stagnation="grow")
    # Descents hardly move integers.
    is_portfolio = resumed == "Portfolio" if resumed else isinstance(space, Box) and space._is_whole
    return (Portfolio if is_portfolio else Relay)(population=size)


def weaknesses_of_the_default(algorithm: Algorithm, sizes: Sizes) -> list[str]:
    """What it gives up with many variables, beyond what its algorithm says of itself.

    Descents with gradients make up for a diagonal covariance. And nothing is lost by one if there
    are fewer evaluations than a full one has entries.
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
