"""One descent by values alone, as ask and tell: a trust-region method on a quadratic model.

The model reuses every point, so a step takes one evaluation where differences take n. Its points
are as far apart as its steps are long, so it sees past rounding and jitter until it is down to
them. After two points on each axis, it tries the model's best point in the region, and grows or
shrinks the region by how well that was foreseen. If a trial fails while a slope is uncertain, it
explores that slope in place of shrinking. Spare workers explore around each trial.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo.algorithms.base import Batch
from jaxevo.algorithms.breeding import best_of
from jaxevo.algorithms.newton import designs
from jaxevo.algorithms.newton.arrays import dot, finite
from jaxevo.algorithms.newton.interpolation import Fit, Known, fitted, without_penalties
from jaxevo.algorithms.newton.region import QuadraticModel, Region
from jaxevo.fast import choose, compute_once, update_if
from jaxevo.spaces import Reals

OPENING, TRYING, EXPLORING, OVER = range(4)

_FIRST = 0.7  # of the reach: the first radius
_GOOD = 0.7  # of the gain that was foreseen, from which the region grows
_GROW = 2.0  # times the step
_SHRINK = 0.7  # slowly, since each new scale needs new points
_SHORTEST = 0.1  # a shorter step counts as this long
_CERTAIN = 1.0  # the variance of a slope that needs no exploring
_EXPLORE = 0.7  # of the radius: how far from the centre
_SPREAD = 0.2  # of the step: how far from the trial
_PATIENCE = 12  # failures in a row
_CLOSING_IN = 5e-3  # of the way to the incumbent, which a step must gain


class TrustRegion(NamedTuple):
    """It has the members of `Descent` that an algorithm uses."""

    region: Region
    cost: Array  # at its centre, the best point so far
    model: QuadraticModel
    known: Known
    trial: Array
    foreseen: Array  # the gain there
    is_certain: Array  # of the model's slopes
    asked: Array  # points so far
    reach: Array
    phase: Array
    steps: Array  # that gained
    failures: Array  # in a row, that no uncertain slope explains
    idle: Array  # steps in a row that hardly closed in on the incumbent

    @classmethod
    def start(cls, x: Array, reach: Array, like: Batch) -> "TrustRegion":
        """The points of `like` are the first that it knows, and `x` may be one of them."""
        region, zero = Region.around(x, _FIRST * reach), jnp.int32(0)
        cost = jnp.min(jnp.where(jnp.all(like.x == x[None], axis=1), like.cost, jnp.inf))
        return cls(
            region=region,
            cost=cost,
            model=QuadraticModel(jnp.zeros_like(x), jnp.zeros_like(region.axes)),
            known=Known.none(x).and_nearest_of(Known(like.x, like.cost), region),
            trial=x,
            foreseen=jnp.zeros_like(cost),
            is_certain=jnp.array(False),
            asked=(cost < jnp.inf).astype(np.int32),
            reach=reach,
            phase=jnp.int32(OPENING),
            steps=zero,
            failures=zero,
            idle=zero,
        )

    def following(self, last: "TrustRegion") -> "TrustRegion":
        return self

    @property
    def wants_gradient(self) -> Array:
        return jnp.array(False)

    @property
    def is_over(self) -> Array:
        return self.phase == OVER

    def ask(self, genes: Reals, block: int, workers: int) -> tuple[Array, Array]:
        slots, is_opening = lax.iota(np.int32, block), self.phase == OPENING
        x = jnp.broadcast_to(self.trial, (block, genes.size))
        if workers > 1:
            z = self.region.places(self.trial[None])[0]
            near = designs.around_a_step(z, _SPREAD * _length(z), slots - 1, self.steps)
            x = jnp.where(slots[:, None] > 0, self.region.points(near), x)
        first = designs.on_the_axes(genes, self.trial, _FIRST * self.reach, self.asked + slots - 1)
        rounds = jnp.where(is_opening, (2 * genes.size - self.asked) // workers + 1, 1)
        # The first point goes alone, since it may well have no value.
        count = jnp.where(self.cost < jnp.inf, rounds * workers, 1)
        return genes.clip(choose(is_opening, first, x)), slots < count

    def tell(self, genes: Reals, batch: Batch, incumbent: Array, workers: int) -> "TrustRegion":
        """Take a block's values. A descent that is settling far above `incumbent` ends early."""
        best, old, is_trial = best_of(batch), self.region, self.phase == TRYING
        moves, cost = best.cost < self.cost, jnp.minimum(self.cost, best.cost)
        region = old._replace(centre=choose(moves, best.x, old.centre))
        tried, moved = old.places(jnp.stack([batch.x[0], region.centre]))

        gain = self.cost - batch.cost[0]
        failed = is_trial & ~((gain > 0) & (self.foreseen > 0))
        is_too_large = failed & (self.is_certain | (workers > genes.size))
        is_too_large |= (self.phase != OPENING) & (batch.cost[0] == jnp.inf)
        grown = jnp.where(gain > _GOOD * self.foreseen, _GROW, 1) * _length(tried)
        factor = jnp.where(is_trial & ~failed, jnp.maximum(grown, _SHRINK), 1)
        factor = jnp.where(is_too_large, _SHRINK * jnp.minimum(2 * _length(tried), 1), factor)

        hoped = jnp.maximum(finite(self.cost - cost), self.foreseen)
        is_idle = hoped < _CLOSING_IN * finite(cost - incumbent)
        news = Known(jnp.vstack([old.centre[None], batch.x]), jnp.append(self.cost, batch.cost))
        later = self._replace(
            region=region,
            cost=cost,
            model=self.model.moved(moved),
            known=self.known.and_nearest_of(news, region),
            asked=self.asked + jnp.sum(batch.mask, dtype=np.int32),
            steps=self.steps + (moves & is_trial),
            failures=jnp.where(moves, 0, self.failures + is_too_large),
            idle=jnp.where(is_idle, self.idle + is_trial, 0),
        )
        is_open = (later.asked > 2 * genes.size) | (cost == jnp.inf)
        return update_if(is_open, lambda self: self._stepped(genes, factor, failed), later)

    def _stepped(self, genes: Reals, factor: Array, failed: Array) -> "TrustRegion":
        """With the region grown by `factor`, the model fitted, and the next point to ask for."""
        region, model = compute_once(self.region.reshaped(self.model, factor))
        z, eps = region.places(self.known.x), float(np.finfo(genes.dtype).eps)
        rises = without_penalties(z, self.known.cost - self.cost, self.cost)
        fit = compute_once(fitted(model, z, rises, self.reach > 0, self.phase == OPENING))
        trial = region.best_point(genes, fit.model)
        foreseen = finite(-fit.model.at(region.places(trial[None]))[0])

        is_certain, is_futile = ~(fit.variance > _CERTAIN), foreseen <= eps * jnp.abs(self.cost)
        explores = ~is_certain & (failed | is_futile)
        is_over = jnp.all(region.extent <= eps * (jnp.abs(region.centre) + self.reach / 64))
        is_over |= (self.cost == jnp.inf) | (self.idle > 3 + genes.size)
        is_over |= self.failures > jnp.where(is_futile & is_certain, 1, _PATIENCE)
        explores &= self.phase != EXPLORING
        phase = jnp.where(is_over, OVER, jnp.where(explores, EXPLORING, TRYING))
        return self._replace(
            region=region,
            model=fit.model,
            trial=choose(explores, _to_explore(genes, region, fit), trial),
            foreseen=foreseen,
            is_certain=is_certain | is_futile,
            phase=phase.astype(np.int32),
        )


def _length(z: Array) -> Array:
    return jnp.maximum(jnp.sqrt(dot(z, z)), _SHORTEST)


def _to_explore(genes: Reals, region: Region, fit: Fit) -> Array:
    """Downhill along the unexplored direction, unless a bound leaves far more room uphill."""
    z = jnp.where(dot(fit.model.gradient, fit.unexplored) > 0, -_EXPLORE, _EXPLORE) * fit.unexplored
    both = genes.clip(region.points(jnp.stack([z, -z])))
    ahead, back = region.places(both)
    return choose(dot(ahead, z) > -0.7 * dot(back, z), both[0], both[1])
