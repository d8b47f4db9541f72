"""When a descent is over."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core.cost import infeasible_floor
from jaxevo.algorithms.cma.equations import Gaussian
from jaxevo.spaces import Reals


class Progress(NamedTuple):
    """How a descent's costs have been falling."""

    best: Array
    middle: Array  # the least median cost of a generation
    since_best: Array  # generations since either improved
    quiet: Array  # generations in a row whose costs hardly differed
    converged: Array
    over: Array

    @classmethod
    def start(cls, dtype: np.dtype) -> "Progress":
        worst, zero, no = jnp.full((), jnp.inf, dtype), jnp.int32(0), jnp.array(False)
        return cls(worst, worst, zero, zero, no, no)

    def after(
        self, g: Gaussian, genes: Reals, size: Array, best: Array, middle: Array, rival: Array
    ) -> "Progress":
        """After a generation of `size` with that `best` and median cost, which led to `g`."""
        eps = float(np.finfo(genes.dtype).eps)
        since_best = jnp.where((best < self.best) | (middle < self.middle), 0, self.since_best + 1)
        best = jnp.minimum(best, self.best)
        behind = jnp.where(best < infeasible_floor(genes.dtype), best - rival, 0)
        flat = ~(middle - best > 4 * eps**0.9 * jnp.abs(best))
        quiet = jnp.where(flat | (middle - best < 0.02 * behind), self.quiet + 1, 0)
        deviations = g.deviations * g.unit
        resolution = max(eps, 1e-11) * jnp.maximum(jnp.abs(g.mean), math.sqrt(eps) * genes.width)
        converged = (flat & (quiet >= 5)) | jnp.all(deviations <= resolution)
        broken = ~jnp.all(jnp.isfinite(deviations + g.mean)) | ~jnp.isfinite(
            g.factor[(-1,) * g.factor.ndim]
        )
        stagnant = since_best > 15 + 30 * genes.size // size
        over = converged | broken | stagnant | (quiet >= 5)
        return Progress(best, jnp.minimum(middle, self.middle), since_best, quiet, converged, over)
