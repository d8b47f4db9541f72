"""When a run of CMA-ES is over.

The rules are named as in appendix B.3 of https://arxiv.org/abs/1604.00772, where they are stated
for float64 and for values near 0. Here their thresholds follow the dtype and the values' size.

- TolFun: for five generations the median has been within rounding of the best value.
- TolX: every deviation is below the resolution of the mean. It covers NoEffectCoord too.
- Stagnation: neither the best nor the median has improved for 15 + 30 n / lambda generations. The
  tutorial waits at least 120 + 30 n / lambda; a run here is given up sooner, as restarts are cheap.
- ConditionCov: the covariance has no Cholesky factor any more, in place of a condition of 1e14.

One more is our own: a run whose values have settled far above the incumbent cannot overtake it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core.cost import infeasible_floor
from jaxevo.algorithms.cma.equations import Gaussian
from jaxevo.spaces import Reals

_QUIET = 5  # generations
_SETTLED = 0.02  # the spread of a generation's costs, as a share of its distance from the incumbent


def _tol_fun(best: Array, middle: Array) -> Array:
    return ~(middle - best > 4 * float(np.finfo(best.dtype).eps) ** 0.9 * jnp.abs(best))


def _tol_x(g: Gaussian, genes: Reals) -> Array:
    eps = float(np.finfo(genes.dtype).eps)
    resolution = max(eps, 1e-11) * jnp.maximum(jnp.abs(g.mean), math.sqrt(eps) * genes.width)
    return jnp.all(g.deviations * g.unit <= resolution)


def _stagnation(since_best: Array, genes: Reals, size: Array) -> Array:
    return since_best > 15 + 30 * genes.size // size


def condition_cov(g: Gaussian) -> Array:
    last_pivot = g.factor[(-1,) * g.factor.ndim]  # a failure anywhere spreads to it
    return ~(jnp.all(jnp.isfinite(g.deviations * g.unit + g.mean)) & jnp.isfinite(last_pivot))


def _has_settled_behind(best: Array, middle: Array, incumbent: Array) -> Array:
    behind = jnp.where(best < infeasible_floor(best.dtype), best - incumbent, 0)
    return middle - best < _SETTLED * behind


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

    def renewed(self) -> "Progress":
        """With its records, but with the wait for an end begun anew."""
        return Progress.start(self.best.dtype)._replace(best=self.best, middle=self.middle)

    def has_stalled(self, genes: Reals, size: Array, patience: Array) -> Array:
        """Whether it gains no more, if Stagnation waits `patience` times as long."""
        is_stagnant = _stagnation(self.since_best / patience, genes, size)
        return self.converged | (self.quiet >= _QUIET) | is_stagnant

    def after(
        self, g: Gaussian, genes: Reals, size: Array, best: Array, middle: Array, incumbent: Array
    ) -> "Progress":
        """After a generation of `size` with that `best` and median cost, which led to `g`."""
        since_best = jnp.where((best < self.best) | (middle < self.middle), 0, self.since_best + 1)
        best = jnp.minimum(best, self.best)
        is_flat = _tol_fun(best, middle)
        quiet = jnp.where(is_flat | _has_settled_behind(best, middle, incumbent), self.quiet + 1, 0)
        converged = (is_flat & (quiet >= _QUIET)) | _tol_x(g, genes)
        over = (
            converged | (quiet >= _QUIET) | _stagnation(since_best, genes, size) | condition_cov(g)
        )
        return Progress(best, jnp.minimum(middle, self.middle), since_best, quiet, converged, over)
