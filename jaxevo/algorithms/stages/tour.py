"""A tour of the small groups of variables: which is searched next, and for how long."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.algorithms import schedule


class Groups(NamedTuple):
    """For each variable, what is known of its group."""

    labels: Array
    sizes: Array  # 0 if nothing is known
    is_small: Array  # enough to be searched on its own

    @classmethod
    def of(cls, labels: Array, sizes: Array, variables: Array) -> "Groups":
        """A group with most of the `variables` is little easier than the whole."""
        largest = jnp.minimum(schedule.GROUP_THIRDS * variables // 3, schedule.LARGEST_GROUP)
        return cls(labels, sizes, (sizes > 0) & (sizes <= largest))


class Turn(NamedTuple):
    label: Array
    free: Array  # its group's variables
    evals: Array
    is_due: Array


class Tour(NamedTuple):
    """The groups take turns in the order of their labels, until a whole lap has gained nothing."""

    ahead: Array  # the least label that this lap has not come to
    in_vain: Array  # variables searched since the last gain, the present turn's included
    incumbent: Array  # the least cost when the last turn began

    @classmethod
    def start(cls, cost: Array) -> "Tour":
        return cls(jnp.int32(0), jnp.int32(0), cost)

    def next_turn(self, groups: Groups, evals: Array, slots: int) -> Turn:
        """The rest of the lap shares `evals`, each group by its size to the power of 1.5."""
        labels, sizes, is_small = groups
        rest = is_small & (labels >= self.ahead)
        rest = jnp.where(jnp.any(rest), rest, is_small)
        label = jnp.min(jnp.where(rest, labels, len(labels)))
        weights = jnp.where(rest, jnp.sqrt(sizes.astype(np.float32)), 0)
        unit = evals.astype(np.float32) / jnp.maximum(jnp.sum(weights), 1)
        unit = jnp.minimum(unit, schedule.GROUP_ASKS[1] * slots)
        own = unit * jnp.sum(jnp.where(labels == label, weights, 0))
        is_due = (
            jnp.any(is_small & (sizes > 1))  # the search along the axes is better at the others
            & (self.in_vain < jnp.sum(is_small, dtype=np.int32))
            & (unit >= schedule.GROUP_ASKS[0] * slots)
        )
        return Turn(label, labels == label, own.astype(np.int32), is_due)

    def began(self, turn: Turn, cost: Array) -> "Tour":
        return Tour(turn.label + 1, self.in_vain + jnp.sum(turn.free, dtype=np.int32), cost)

    def has_gained(self, cost: Array) -> Array:
        """Since the last turn began."""
        return schedule.is_clearly_below(cost, self.incumbent)

    def renewed_if(self, condition: Array) -> "Tour":
        """With a whole lap to go."""
        return self._replace(in_vain=jnp.where(condition, 0, self.in_vain))
