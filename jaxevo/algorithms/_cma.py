"""One run of CMA-ES, after Hansen's tutorial (2016), with a population that spans several asks.

The population is a traced number of blocks, each one ask. A Cholesky factor of the covariance
stands in for its symmetric root (Krause, Arbonès and Igel, 2016), which needs no eigenvectors.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo._cost import infeasible_floor
from jaxevo._linalg import cholesky, outer_sum
from jaxevo._order import argmax, ranks_of_first
from jaxevo._xla import once, put_row, take, when
from jaxevo.algorithms._fold import fold, unfold
from jaxevo.spaces import Reals

MAX_FULL = 2000  # variables up to which a full covariance matrix is allowed


def usual_population(n: int) -> int:
    return 4 + int(3 * math.log(n))


class Rates(NamedTuple):
    """The constants that follow from the population's size."""

    blocks: Array
    weights: Array  # by rank; negative for the worse half, 0 beyond the population
    mu_eff: Array
    c_1: Array
    c_mu: Array
    c_c: Array
    c_sigma: Array
    damping: Array

    @classmethod
    def of(cls, genes: Reals, shape: tuple[int, ...], blocks: Array, diagonal: bool) -> "Rates":
        n, size = genes.size, (blocks * shape[1]).astype(genes.dtype)
        place = lax.iota(genes.dtype, shape[0] * shape[1]) + 1
        raw = once(jnp.where(place <= size, jnp.log((size + 1) / (2 * place)), 0))
        good, bad = jnp.maximum(raw, 0), jnp.maximum(-raw, 0)
        mu_eff, mu_bad = once([jnp.sum(w) ** 2 / jnp.sum(w**2) for w in (good, bad)])
        faster = (n + 2) / 3 if diagonal else 1  # Ros and Hansen (2008)
        c_1 = faster * 2 / ((n + 1.3) ** 2 + mu_eff)
        c_mu = faster * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2.0) ** 2 + mu_eff)
        c_1, c_mu = once((c_1, jnp.minimum(c_mu, 1 - c_1)))
        pull = jnp.minimum(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu_eff + 2))
        pull = jnp.minimum(pull, (1 - c_1 - c_mu) / (n * c_mu))  # keeps the matrix definite
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        return cls(
            blocks=blocks,
            weights=good / jnp.sum(good) - pull * bad / jnp.sum(bad),
            mu_eff=mu_eff,
            c_1=c_1,
            c_mu=c_mu,
            c_c=(4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n),
            c_sigma=c_sigma,
            damping=1 + c_sigma + 2 * jnp.maximum(0, jnp.sqrt((mu_eff - 1) / (n + 1)) - 1),
        )


class Samples(NamedTuple):
    """Shaped (blocks, population, ...), or one block of that."""

    z: Array  # standard normal
    y: Array  # with the covariance
    cost: Array


class Gaussian(NamedTuple):
    """Points are `fold(mean + sigma * unit * y)`."""

    mean: Array
    sigma: Array
    unit: Array
    covariance: Array  # a matrix, or its diagonal
    factor: Array
    path_c: Array
    path_sigma: Array
    generation: Array


class Watch(NamedTuple):
    """What decides when a run is over."""

    best: Array
    middle: Array  # the least median cost of a generation
    since_best: Array  # generations since either improved
    quiet: Array  # generations in a row whose costs hardly differed
    converged: Array
    over: Array


class CMA(NamedTuple):
    rates: Rates
    gaussian: Gaussian
    samples: Samples
    filled: Array  # blocks of this generation
    watch: Watch

    @classmethod
    def start(
        cls,
        genes: Reals,
        shape: tuple[int, ...],
        diagonal: bool,
        x: Array,
        reach: Array,
        blocks: Array,
    ) -> "CMA":
        """A run around `x` with the deviations `reach`; `shape` is (most blocks, population)."""
        if not diagonal and genes.size > MAX_FULL:
            raise ValueError(
                f"A full covariance matrix is limited to {MAX_FULL:,} variables, but the space "
                f"has {genes.size:,}; pass diagonal=True."
            )
        zeros, zero, no = jnp.zeros_like(x), jnp.int32(0), jnp.array(False)
        unit = (unfold(genes, x + reach) - unfold(genes, x - reach)) / 2
        identity = jnp.ones_like(x) if diagonal else jnp.eye(len(x), dtype=x.dtype)
        one, blank = jnp.ones((), x.dtype), jnp.zeros((*shape, len(x)), x.dtype)
        return cls(
            Rates.of(genes, shape, blocks, diagonal),
            Gaussian(unfold(genes, x), one, unit, identity, identity, zeros, zeros, zero),
            Samples(blank, blank, jnp.zeros(shape, x.dtype)),
            zero,
            Watch(one * jnp.inf, one * jnp.inf, zero, zero, no, no),
        )

    def restarted(self, genes: Reals, x: Array, reach: Array, blocks: Array) -> "CMA":
        fresh = CMA.start(genes, self.samples.cost.shape, self.diagonal, *once((x, reach, blocks)))
        return fresh._replace(samples=self.samples)  # overwritten before they are read

    @property
    def diagonal(self) -> bool:
        return self.gaussian.covariance.ndim == 1

    def ask(self, key: Array, genes: Reals) -> tuple[Array, "CMA"]:
        g, samples = self.gaussian, self.samples
        z = random.normal(key, samples.z.shape[1:], genes.dtype)
        y = z * g.factor[None] if self.diagonal else outer_sum(z.T, g.factor)
        x = fold(genes, once(g.mean[None] + (g.sigma * g.unit)[None] * y))
        zs, ys = put_row((samples.z, samples.y), self.filled, (z, y))
        return x, self._replace(samples=Samples(zs, ys, samples.cost))

    def tell(self, genes: Reals, cost: Array, rival: Array) -> "CMA":
        """Take a block's costs. A run that is settling far above the cost `rival` ends early."""
        samples = self.samples._replace(cost=put_row(self.samples.cost, self.filled, cost))

        def next_generation(carry: tuple[Gaussian, Watch]) -> tuple[Gaussian, Watch]:
            size, cost = self.rates.blocks * samples.cost.shape[1], samples.cost.ravel()
            rank = ranks_of_first(cost, size)
            weights = once(take(self.rates.weights, rank)).reshape(samples.cost.shape)
            gaussian = _adapted(carry[0], self.rates, samples, weights, genes)
            best, middle = (take(cost, argmax(rank == place)) for place in (0, size // 2))
            return gaussian, _watched(carry[1], gaussian, genes, size, best, middle, rival)

        full = self.filled + 1 == self.rates.blocks
        gaussian, watch = when(full, next_generation, (self.gaussian, self.watch))
        return CMA(self.rates, gaussian, samples, jnp.where(full, 0, self.filled + 1), watch)


def _deviations(g: Gaussian) -> Array:
    """Each variable's standard deviation, in its `unit`."""
    index = lax.iota(np.int32, len(g.mean))
    return g.sigma * jnp.sqrt(take(g.covariance, (index,) * g.covariance.ndim))


def _adapted(g: Gaussian, r: Rates, samples: Samples, weights: Array, genes: Reals) -> Gaussian:
    n, diagonal = genes.size, g.covariance.ndim == 1

    def add_block(block: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, z, y = once(take((weights, samples.z, samples.y), block))
        good = jnp.maximum(w, 0)[:, None]
        # A negative weight acts on its direction alone, whatever the sample's length.
        w = once(jnp.where(w < 0, w * n / outer_sum((z * z).T, jnp.ones((n, 1), z.dtype))[:, 0], w))
        rank_mu = outer_sum(w[:, None], y * y)[0] if diagonal else outer_sum(w[:, None] * y, y)
        return sums[0] + outer_sum(good, z)[0], sums[1] + outer_sum(good, y)[0], sums[2] + rank_mu

    zeros = jnp.zeros_like(g.mean), jnp.zeros_like(g.mean), jnp.zeros_like(g.covariance)
    z_w, y_w, rank_mu = lax.fori_loop(jnp.int32(0), r.blocks, add_block, zeros)

    def cumulated(path: Array, c: Array, step: Array) -> Array:
        return once((1 - c) * path + jnp.sqrt(c * (2 - c) * r.mu_eff) * step)

    generation = g.generation + 1
    path_sigma = cumulated(g.path_sigma, r.c_sigma, z_w)
    expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    length = jnp.sqrt(jnp.sum(path_sigma**2)) / expected
    warmed_up = -jnp.expm1(2 * generation.astype(z_w.dtype) * jnp.log1p(-r.c_sigma))
    length, steady = once((length, length < (1.4 + 2 / (n + 1)) * jnp.sqrt(warmed_up)))
    path_c = cumulated(g.path_c, r.c_c, jnp.where(steady, y_w, 0))

    lost = jnp.where(steady, 0, r.c_c * (2 - r.c_c))
    kept = once(1 + r.c_1 * (lost - 1) - r.c_mu * jnp.sum(r.weights))
    rank_one = path_c**2 if diagonal else path_c[:, None] * path_c[None]
    covariance = once(kept * g.covariance + r.c_1 * rank_one + r.c_mu * rank_mu)
    if diagonal:
        factor = jnp.sqrt(covariance)
    else:
        # A little on the diagonal keeps rounding from making the matrix indefinite.
        padded = covariance * (1 + 4 * np.finfo(z_w.dtype).eps * jnp.eye(n, dtype=z_w.dtype))
        every = max(1, n // 24)  # large matrices change slowly
        factor = when(generation % every == 0, lambda _: cholesky(padded), g.factor)

    sigma = g.sigma * jnp.exp(jnp.minimum(r.c_sigma / r.damping * (length - 1), 1))
    mean = g.mean + g.sigma * g.unit * y_w
    g = once(Gaussian(mean, sigma, g.unit, covariance, factor, path_c, path_sigma, generation))
    return g._replace(unit=jnp.minimum(g.unit, (genes.upper - genes.lower) / (5 * _deviations(g))))


def _watched(
    watch: Watch, g: Gaussian, genes: Reals, size: Array, best: Array, middle: Array, rival: Array
) -> Watch:
    eps = float(np.finfo(genes.dtype).eps)
    since_best = jnp.where((best < watch.best) | (middle < watch.middle), 0, watch.since_best + 1)
    best = jnp.minimum(best, watch.best)
    behind = jnp.where(best < infeasible_floor(genes.dtype), best - rival, 0)
    flat = ~(middle - best > 4 * eps**0.9 * jnp.abs(best))
    quiet = jnp.where(flat | (middle - best < 0.02 * behind), watch.quiet + 1, 0)
    deviations = _deviations(g) * g.unit
    resolution = max(eps, 1e-11) * jnp.maximum(jnp.abs(g.mean), math.sqrt(eps) * genes.width)
    converged = (flat & (quiet >= 5)) | jnp.all(deviations <= resolution)
    broken = ~jnp.all(jnp.isfinite(deviations + g.mean)) | ~jnp.isfinite(g.factor.ravel()[-1])
    stagnant = since_best > 15 + 30 * genes.size // size
    over = converged | broken | stagnant | (quiet >= 5)
    return Watch(best, jnp.minimum(middle, watch.middle), since_best, quiet, converged, over)
