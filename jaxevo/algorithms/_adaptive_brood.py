"""One generation of self-adaptive SBX, for one objective or several."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import random
from jaxevo._xla import once, take
from jaxevo.ops import simulated_binary as sbx
from jaxevo.spaces import Reals


class AdaptiveBrood(NamedTuple):
    """What it takes to build each child again with another eta. One row per child."""

    parent: Array  # an index into the population
    mate: Array
    crossed: Array  # whether the couple was crossed, not copied
    numbers: sbx.Draw
    eta: Array

    @classmethod
    def draw(
        cls, key: Array, x: Array, eta: Array, chosen: Array, rate: float, mode: str, swap: bool
    ) -> "AdaptiveBrood":
        """The brood of the couples `chosen`, of shape (2, couples), in population `x`."""

        def per_child(first: Array, second: Array) -> Array:
            return jnp.concatenate([first, second])[: len(x)]

        coin_key, cross_key = random.split(key)
        a, b = chosen
        crossed = random.uniform(coin_key, a.shape, np.float32) < jnp.float32(rate)
        numbers = sbx.draw(cross_key, x[: len(a)], mode, swap)
        numbers = numbers._replace(crossed=numbers.crossed & crossed[:, None])
        parent, mate, crossed = once(
            (per_child(a, b), per_child(b, a), per_child(crossed, crossed))
        )
        eta = jnp.where(crossed, (take(eta, parent) + take(eta, mate)) / 2, take(eta, parent))
        numbers = sbx.Draw(*(per_child(part, part) for part in once(numbers)))
        return once(cls(parent, mate, crossed, numbers, eta))

    def children(self, x: Array, genes: Reals) -> Array:
        """The children, from the population `x` that the couples were chosen in."""
        a, b = take(x, self.parent), take(x, self.mate)
        beta = once(sbx.spread(self.numbers.u, self.eta[:, None]))
        return once(genes.clip(a + sbx.reach(self.numbers, beta) * (a - b)))

    def adapted(self, better: Array, worse: Array, alpha: float) -> "AdaptiveBrood":
        """The brood with new indices for the children `better` or `worse` than both parents."""
        better, worse = once((better & self.crossed, worse & self.crossed))
        u, old = self.numbers.u, self.eta[:, None]
        eta = sbx.adapt_eta(old, u, better[:, None], worse[:, None], alpha=alpha)
        if u.shape[1] > 1:  # each variable has its own u, and so its own say
            voters = self.numbers.crossed.astype(eta.dtype)
            change = jnp.sum((eta - old) * voters, 1) / jnp.maximum(jnp.sum(voters, 1), 1)
            eta = jnp.clip(old + change[:, None], 0, sbx.MAX_ETA)
        return self._replace(eta=once(eta[:, 0]))
