"""Operators on genomes with choices. None of them can tell one option from another."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo.ops._common import checked
from jaxevo.ops.crossover.couples import cross
from jaxevo.ops.crossover.discrete import uniform_crossover
from jaxevo.ops.mutation.real import per_gene
from jaxevo.spaces import MixedGenes
from jaxevo.types import Crossover, Genomes, Key, Mutation, Scalar


def _other_options(words: Array, choices: Array, genes: MixedGenes) -> Array:
    counts = genes.counts_like(choices)
    return (choices + 1 + random.to_below(words, counts - 1)) % counts


def any_choices(key: Key, x: Genomes, genes: MixedGenes, rate: Scalar | None) -> Genomes:
    """Each choice takes another option with probability `rate`."""
    reals, choices = genes.split(x)
    coins, words = random.bits(key, (2, *choices.shape))
    changes = random.to_unit(coins, np.float32) < jnp.float32(per_gene(rate, genes.size))
    return genes.join(reals, jnp.where(changes, _other_options(words, choices, genes), choices))


def one_choice(key: Key, x: Genomes, genes: MixedGenes, rate: Scalar | None = None) -> Genomes:
    """One choice of each genome takes another option, whatever the `rate`."""
    reals, choices = genes.split(x)
    which, words = random.bits(key, (2, *choices.shape[:-1], 1))
    place = lax.broadcasted_iota(np.int32, choices.shape, choices.ndim - 1)
    others = _other_options(jnp.broadcast_to(words, choices.shape), choices, genes)
    return genes.join(
        reals, jnp.where(place == random.to_below(which, len(genes.counts)), others, choices)
    )


def crossing_reals_by(crossover: Crossover) -> Crossover:
    """`crossover` on the real genes, and a coin for each choice."""

    def mixed_crossover(key: Key, a: Genomes, b: Genomes, genes: MixedGenes) -> tuple[Array, Array]:
        keys, (reals, choices) = random.split(key), zip(*map(genes.split, (a, b)), strict=True)
        crossed = cross(crossover, keys[0], reals[0], reals[1], genes.reals)
        c, d = map(genes.join, crossed, uniform_crossover(keys[1], *choices))
        return c, d

    return mixed_crossover


def mutating_reals_by(mutation: Mutation) -> Mutation:
    """`mutation` on the real genes, and `any_choices`."""

    def mixed_mutation(key: Key, x: Genomes, genes: MixedGenes, rate: Scalar) -> Genomes:
        keys, (reals, choices) = random.split(key), genes.split(x)
        reals = checked(
            f"mutation={mutation!r}", mutation(keys[0], reals, genes.reals, rate), reals
        )
        return any_choices(keys[1], genes.join(reals, choices), genes, rate)

    return mixed_mutation
