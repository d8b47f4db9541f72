"""The equations of CMA-ES: figure 6 and table 1 of https://arxiv.org/abs/1604.00772.

The code differs from the tutorial in four ways:

- A Cholesky factor stands in for the symmetric root B D (Krause, Arbonès and Igel, 2016). It
  needs no eigenvectors, and turns C^-1/2 y into the z that y was made from.
- Each variable has a `unit`, which starts as its first deviation and keeps it within its range.
- sigma grows by at most a factor of e in a generation.
- A diagonal covariance learns (n + 2) / 3 times faster (Ros and Hansen, 2008).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo.fast import choose, compute_once, outer_sum
from jaxevo.fast.linalg import (
    diagonal_of,
    row_sums,
    scaled,
    weighted_squares,
    weighted_sum,
    with_factor,
)
from jaxevo.spaces import Reals


def usual_population(n: int) -> int:
    return 4 + int(3 * math.log(n))  # eq. 48


class Rates(NamedTuple):
    """Table 1: the constants that follow from the population's size."""

    blocks: Array  # the population, as a multiple of one ask
    weights: Array  # by rank; negative for the worse half, 0 beyond the population
    mu_eff: Array
    c_1: Array
    c_mu: Array
    c_c: Array
    c_sigma: Array
    damping: Array


def default_rates(genes: Reals, blocks: Array, block: int, room: int, diagonal: bool) -> Rates:
    """For a population of `blocks` times `block`, with weights for `room` ranks."""
    n, size = genes.size, (blocks * block).astype(genes.dtype)
    rank = lax.iota(genes.dtype, room) + 1
    raw = compute_once(jnp.where(rank <= size, jnp.log((size + 1) / (2 * rank)), 0))  # eq. 49
    good, bad = jnp.maximum(raw, 0), jnp.maximum(-raw, 0)
    mu_eff, mu_bad = compute_once([jnp.sum(w) ** 2 / jnp.sum(w**2) for w in (good, bad)])

    faster = (n + 2) / 3 if diagonal else 1
    c_1 = faster * 2 / ((n + 1.3) ** 2 + mu_eff)  # eq. 57
    c_mu = faster * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2.0) ** 2 + mu_eff)  # eq. 58
    c_1, c_mu = compute_once((c_1, jnp.minimum(c_mu, 1 - c_1)))
    c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # eq. 56
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)  # eq. 55
    damping = 1 + c_sigma + 2 * jnp.maximum(0, jnp.sqrt((mu_eff - 1) / (n + 1)) - 1)

    alpha = jnp.minimum(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu_eff + 2))  # eq. 50 and 51
    alpha = jnp.minimum(alpha, (1 - c_1 - c_mu) / (n * c_mu))  # eq. 52
    weights = good / jnp.sum(good) - alpha * bad / jnp.sum(bad)  # eq. 53
    return Rates(blocks, weights, mu_eff, c_1, c_mu, c_c, c_sigma, damping)


class Gaussian(NamedTuple):
    """The search distribution, and the paths that it has taken."""

    mean: Array
    sigma: Array
    unit: Array
    covariance: Array  # a matrix, or its diagonal
    factor: Array  # R, with R^T R the covariance
    path_c: Array
    path_sigma: Array
    generation: Array

    @property
    def diagonal(self) -> bool:
        return self.covariance.ndim == 1

    @property
    def deviations(self) -> Array:
        """Each variable's standard deviation, in its `unit`."""
        variances = self.covariance if self.diagonal else diagonal_of(self.covariance)
        return self.sigma * jnp.sqrt(variances)

    def noise(self, key: Array, count: int, first: Array | int = 0) -> Array:
        """`count` of the key's samples z, from the one numbered `first` on: eq. 38."""
        # A random direction needs no more digits than float32 has, and those cost a quarter.
        n, normal = len(self.mean), functools.partial(random.to_normal, dtype=np.float32)
        z = random.draw(key, (count, n), normal, start=jnp.asarray(first, np.uint32) * n)
        # Stored, or XLA would widen the numbers as it transposes them, one place at a time.
        return z if z.dtype == self.mean.dtype else compute_once(z.astype(self.mean.dtype))

    def steps(self, z: Array) -> Array:
        return z * self.factor[None] if self.diagonal else outer_sum(z.T, self.factor)  # y, eq. 39

    def points(self, y: Array) -> Array:
        return compute_once(self.mean[None] + scaled(self.sigma, self.unit[None], y))  # x, eq. 40


class Sums(NamedTuple):
    """All that an update needs of the samples. Those of parts of a population add up."""

    z_w: Array  # C^-1/2 <y>_w, in eq. 43
    y_w: Array  # <y>_w, eq. 41
    rank_mu: Array  # the last sum of eq. 47
    weight: Array  # the sum of the weights, also in eq. 47

    @classmethod
    def zero(cls, g: Gaussian) -> "Sums":
        return cls(*map(jnp.zeros_like, (g.mean, g.mean, g.covariance, g.sigma)))

    def plus(self, w: Array, z: Array, y: Array) -> "Sums":
        """With more samples, each with the weight `w` of its rank."""
        good, n = jnp.maximum(w, 0), z.shape[1]
        active = compute_once(jnp.where(w < 0, w * n / row_sums(z * z), w))  # eq. 46
        diagonal = self.rank_mu.ndim == 1
        rank_mu = weighted_sum(active, y * y) if diagonal else weighted_squares(active, y)
        more = Sums(weighted_sum(good, z), weighted_sum(good, y), rank_mu, jnp.sum(w))
        return jax.tree.map(jnp.add, self, more)


def adapted(g: Gaussian, r: Rates, sums: Sums, genes: Reals, is_complete: Array) -> Gaussian:
    """The distribution of the next generation if this one `is_complete`, and otherwise `g`."""
    n, generation = genes.size, g.generation + 1

    def cumulated(path: Array, c: Array, step: Array) -> Array:
        return compute_once((1 - c) * path + jnp.sqrt(c * (2 - c) * r.mu_eff) * step)

    # Selection and recombination
    mean = g.mean + g.sigma * g.unit * sums.y_w  # eq. 42

    # Step-size control
    path_sigma = cumulated(g.path_sigma, r.c_sigma, sums.z_w)  # eq. 43
    expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))  # E||N(0, I)||
    length = compute_once(jnp.sqrt(jnp.sum(path_sigma**2)) / expected)
    sigma = g.sigma * jnp.exp(jnp.minimum(r.c_sigma / r.damping * (length - 1), 1))  # eq. 44

    # Covariance matrix adaptation
    warmed_up = -jnp.expm1(2 * generation.astype(genes.dtype) * jnp.log1p(-r.c_sigma))
    h_sigma = compute_once(length < (1.4 + 2 / (n + 1)) * jnp.sqrt(warmed_up))
    path_c = cumulated(g.path_c, r.c_c, jnp.where(h_sigma, sums.y_w, 0))  # eq. 45
    delta = jnp.where(h_sigma, 0, r.c_c * (2 - r.c_c))
    kept = compute_once(1 + r.c_1 * (delta - 1) - r.c_mu * sums.weight)
    rank_one = path_c**2 if g.diagonal else path_c[:, None] * path_c[None]
    covariance = kept * g.covariance + r.c_1 * rank_one + r.c_mu * sums.rank_mu  # eq. 47

    later = Gaussian(mean, sigma, g.unit, covariance, g.factor, path_c, path_sigma, generation)
    g = compute_once(_factored(choose(is_complete, later, g), is_complete))
    widest = (genes.upper - genes.lower) / (5 * g.deviations)
    return g._replace(unit=jnp.where(is_complete, jnp.minimum(g.unit, widest), g.unit))


def _factored(g: Gaussian, is_new: Array) -> Gaussian:
    """With the factor of its covariance."""
    if g.diagonal:
        covariance = compute_once(g.covariance)
        return g._replace(covariance=covariance, factor=jnp.sqrt(covariance))
    period = max(1, len(g.mean) // 24)  # generations; large matrices change slowly
    due = is_new & (g.generation % period == 0)
    covariance, factor = with_factor(g.covariance, due, period, g.factor)
    return g._replace(covariance=covariance, factor=factor)
