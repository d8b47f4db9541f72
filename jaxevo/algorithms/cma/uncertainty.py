"""How far noise upsets the ranks of CMA-ES, and what the search does about it.

CMA-ES reads only ranks, so noise matters only where it changes them. Now and then a block of
points is evaluated again, to see how many places a point moves. The idea of measuring
noise so is from Hansen, Niederberger, Guzzella and Koumoutsakos (2009).

While the ranks hold, the search is the usual one. Where they do not, each generation says less,
so it takes a larger population and learns less from it. Noise also lets the steps shrink by chance
until they show nothing, so they are pushed outwards. benchmarks/bbob_noisy.py measures the result.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms.base import Batch
from jaxevo.algorithms.cma.descent import CMA
from jaxevo.algorithms.cma.stopping import Progress
from jaxevo.fast import choose, update_if
from jaxevo.spaces import Reals

_GAP = 10  # blocks between re-evaluations
_MOST_REPEATED = 32  # points; all pairs of them are compared
_NEWS = 0.15  # the weight of a re-evaluation in the running mean
# Rare outliers stay below the first disorder. Ranks that are all luck have about 0.19.
_HARMLESS, _SEVERE = 0.03, 0.12
# In severe noise:
_GROWTH = 3.5  # of the population
_PACE = 0.75  # of the learning rates
_PATIENCE = 2.5  # of the wait for progress, which the noise hides


def _places(cost: Array, among: Array) -> Array:
    """Where each cost would stand among those, from their middle. Ties share a place."""
    above, below = cost[:, None] > among[None], cost[:, None] < among[None]
    return jnp.sum(above, axis=1, dtype=np.int32) - jnp.sum(below, axis=1, dtype=np.int32)


def _lower_median(counts: Array) -> Array:
    """Of whole numbers that are less than twice their count."""
    size = len(counts)
    at_most = jnp.sum(counts[None] <= lax.iota(np.int32, 2 * size)[:, None], axis=1)
    return jnp.sum(at_most <= (size - 1) // 2)


def rank_changes(first: Array, second: Array) -> tuple[Array, Array]:
    """Twice the places that each point moves, from its `first` cost to its `second`.

    They are counted if all costs change, and if its own alone does. The first count ignores luck
    that all points share, and the second ignores another point's outlier.
    """
    before, is_other = _places(first, first), ~jnp.eye(len(first), dtype=bool)
    passed = (first[None] < first[:, None]) != (first[None] < second[:, None])
    alone = 2 * jnp.sum(passed & is_other, axis=1, dtype=np.int32)
    return jnp.abs(_places(second, second) - before), alone


class Uncertainty(NamedTuple):
    """What a descent knows of its noise. Zeros stand for none."""

    disorder: Array  # the median change of rank as a share of the block, in a running mean
    stalls: Array  # times that the population was doubled for lack of progress
    age: Array  # blocks since the last re-evaluation
    x: Array  # the first points of the latest block
    cost: Array

    @classmethod
    def start(cls, batch: Batch) -> "Uncertainty":
        x, cost, zero = batch.x[:_MOST_REPEATED], batch.cost[:_MOST_REPEATED], jnp.int32(0)
        return cls(jnp.zeros((), x.dtype), zero, zero, x, cost)

    def forgotten(self) -> "Uncertainty":
        return self._replace(disorder=jnp.zeros_like(self.disorder), stalls=jnp.int32(0))

    @property
    def severity(self) -> Array:
        """From 0 for noise that does no harm, to 1."""
        return jnp.clip((self.disorder - _HARMLESS) / (_SEVERE - _HARMLESS), 0, 1)

    @property
    def _pace(self) -> Array:
        """The share of the usual learning rates. As it falls, the mean averages over more."""
        return _PACE**self.severity / (1 << self.stalls).astype(self.disorder.dtype)

    def _is_repeating(self, cma: CMA) -> Array:
        # Between generations, since with common noise a generation has one key.
        return (self.age >= _GAP) & cma.samples.is_empty

    def asked(self, cma: CMA, x: Array, mask: Array) -> tuple[Array, Array]:
        """What the descent `cma` goes on to ask for, or the latest block again."""
        size = len(self.x)
        again = jnp.concatenate([self.x, x[size:]]), lax.iota(np.int32, len(x)) < size
        return choose(self._is_repeating(cma), again, (x, mask))

    def told(self, genes: Reals, cma: CMA, batch: Batch) -> tuple["Uncertainty", CMA]:
        """This and the descent, after the costs of what was `asked`."""
        is_repeat, size = self._is_repeating(cma), len(self.x)
        block = self._replace(age=self.age + 1, x=batch.x[:size], cost=batch.cost[:size])
        later = choose(cma.samples.is_asking, block, self)
        later, progress = update_if(
            is_repeat,
            lambda both: self._compared(both[1], batch.cost[:size]),
            (later, cma.progress),
        )
        cma = cma._replace(progress=progress)
        return later, update_if(~is_repeat, lambda cma: self._learnt(genes, cma, batch.cost), cma)

    def _compared(self, progress: Progress, cost: Array) -> tuple["Uncertainty", Progress]:
        together, alone = rank_changes(self.cost, cost)
        moved = _lower_median(jnp.minimum(together, alone)).astype(self.disorder.dtype)
        disorder = self.disorder + _NEWS * (moved / (2 * len(cost)) - self.disorder)
        # If luck moves all costs alike, those of two generations cannot show a stall.
        is_shared = jnp.all(together == 0) & jnp.any(alone > 0)
        progress = progress._replace(since_best=jnp.where(is_shared, 0, progress.since_best))
        return self._replace(disorder=disorder, age=jnp.int32(0)), progress

    def _learnt(self, genes: Reals, cma: CMA, cost: Array) -> CMA:
        last, rates = cma.gaussian, cma.rates
        cma = cma.tell(genes, cost, incumbent=jnp.array(jnp.inf, genes.dtype))
        g = cma.gaussian
        # As if sigma's path were longer, by more where few variables make its length erratic.
        push = self.severity / (genes.size + 2) * rates.c_sigma / rates.damping
        sigma = g.sigma * jnp.exp(jnp.where(g.generation > last.generation, push, 0))
        mean = last.mean + self._pace * (g.mean - last.mean)
        return cma._replace(gaussian=g._replace(mean=mean, sigma=sigma))

    def has_stalled(self, genes: Reals, cma: CMA) -> Array:
        return cma.progress.has_stalled(genes, cma.size, patience=_PATIENCE**self.severity)

    def widened(self, cma: CMA) -> tuple["Uncertainty", CMA]:
        """With twice the population and the step while there is room, and a new wait."""
        has_room, g = cma.rates.blocks < cma.most_blocks, cma.gaussian
        g = g._replace(sigma=jnp.where(has_room, 2 * g.sigma, g.sigma))
        cma = cma._replace(gaussian=g, progress=cma.progress.renewed())
        return self._replace(stalls=self.stalls + has_room), cma

    def suited(self, genes: Reals, cma: CMA, least: Array) -> CMA:
        """With the population and rates for this noise, which without any has `least` blocks."""
        blocks = jnp.maximum(least, _GROWTH**self.severity) * (1 << self.stalls)
        cma = cma.resized(genes, jnp.minimum(jnp.round(blocks).astype(np.int32), cma.most_blocks))
        r, pace = cma.rates, self._pace
        slower = r._replace(c_1=pace * r.c_1, c_mu=pace * r.c_mu, damping=r.damping / pace)
        return cma._replace(rates=slower)
