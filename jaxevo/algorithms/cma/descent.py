"""One descent of CMA-ES, as ask and tell."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo.algorithms.cma.equations import Gaussian, Rates, Sums, adapted, default_rates
from jaxevo.algorithms.cma.fold import fold, unfold
from jaxevo.algorithms.cma.samples import Samples, no_samples
from jaxevo.algorithms.cma.stopping import Progress
from jaxevo.fast import choose, compute_once
from jaxevo.fast.indexing import tabulated
from jaxevo.spaces import Reals

MAX_FULL = 2000  # variables up to which a full covariance matrix is allowed


def _around(genes: Reals, x: Array, reach: Array, diagonal: bool) -> Gaussian:
    unit = (unfold(genes, x + reach) - unfold(genes, x - reach)) / 2
    identity = jnp.ones_like(x) if diagonal else jnp.eye(len(x), dtype=x.dtype)
    one, zeros = jnp.ones((), x.dtype), jnp.zeros_like(x)
    return Gaussian(unfold(genes, x), one, unit, identity, identity, zeros, zeros, jnp.int32(0))


def _rates(genes: Reals, blocks: Array, block: int, most: int, diagonal: bool) -> Rates:
    return tabulated(
        lambda index: default_rates(genes, index + 1, block, most * block, diagonal),
        blocks - 1,
        most,
    )


class CMA(NamedTuple):
    """The state of a descent. It searches the whole line, which `fold` maps into the bounds."""

    rates: Rates
    gaussian: Gaussian
    samples: Samples
    progress: Progress

    @classmethod
    def start(
        cls, genes: Reals, x: Array, reach: Array, *, block: int, most_blocks: int, diagonal: bool
    ) -> "CMA":
        """A descent around `x` with the deviations `reach`, and a population of one block."""
        if not diagonal and genes.size > MAX_FULL:
            raise ValueError(
                f"A full covariance matrix is limited to {MAX_FULL:,} variables, but the space "
                f"has {genes.size:,}; pass diagonal=True."
            )
        gaussian = _around(genes, x, reach, diagonal)
        samples = no_samples(gaussian, most_blocks, block)
        rates = _rates(genes, jnp.int32(1), block, most_blocks, diagonal)
        return cls(rates, gaussian, samples, Progress.start(genes.dtype))

    @property
    def most_blocks(self) -> int:
        return len(self.rates.weights) // self.samples.block

    @property
    def size(self) -> Array:
        return self.rates.blocks * self.samples.block

    def resized(self, genes: Reals, blocks: Array) -> "CMA":
        """With a population of `blocks`. No generation may be under way."""
        rates = _rates(genes, blocks, self.samples.block, self.most_blocks, self.gaussian.diagonal)
        return self._replace(rates=rates)

    def restarted(self, genes: Reals, x: Array, reach: Array, blocks: Array) -> "CMA":
        """A new descent in the room of this one."""
        x, reach, blocks = compute_once((x, reach, blocks))
        gaussian = _around(genes, x, reach, self.gaussian.diagonal)
        fresh = CMA(self.rates, gaussian, self.samples.emptied(), Progress.start(genes.dtype))
        return fresh.resized(genes, blocks)

    def resumed(self, gaussian: Gaussian) -> "CMA":
        """A new descent from a distribution that an earlier one has learnt."""
        return CMA(
            self.rates, gaussian, self.samples.emptied(), Progress.start(gaussian.mean.dtype)
        )

    def centre(self, genes: Reals) -> Array:
        return fold(genes, self.gaussian.mean)

    def ask(self, key: Array, genes: Reals) -> tuple[Array, Array, "CMA"]:
        """A block of points, their mask, and the state."""
        y, samples = self.samples.drawn_from(key, self.gaussian)
        x = fold(genes, self.gaussian.points(y))
        mask = jnp.broadcast_to(self.samples.is_asking, len(x))
        return x, mask, self._replace(samples=samples)

    def tell(self, genes: Reals, cost: Array, incumbent: Array) -> "CMA":
        """Take a block's costs. A descent that is settling far above `incumbent` ends early."""

        def next_generation(
            is_complete: Array,
            sums: Sums,
            best: Array,
            middle: Array,
            last: tuple[Gaussian, Progress],
        ) -> tuple[Gaussian, Progress]:
            gaussian = adapted(last[0], self.rates, sums, genes, is_complete)
            size = self.rates.blocks * len(cost)
            progress = last[1].after(gaussian, genes, size, best, middle, incumbent)
            return gaussian, choose(is_complete, progress, last[1])

        last = self.gaussian, self.progress
        samples, later = self.samples.told(cost, self.gaussian, self.rates, next_generation, last)
        return CMA(self.rates, later[0], samples, later[1])
