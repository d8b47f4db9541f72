"""Where a local run starts again. `u` holds three uniform numbers for each variable."""

import jax.numpy as jnp
from jax import Array

from jaxevo.spaces import Reals
from jaxevo.types import Scalar


def span(genes: Reals) -> Array:
    return genes.init_upper - genes.init_lower


def anywhere(genes: Reals, u: Array) -> Array:
    return genes.init_lower + u[0] * span(genes)


def by_magnitude(genes: Reals, u: Array, depth: Scalar = 5) -> tuple[Array, Array]:
    """A point at random orders of magnitude from zero, or from the bound nearest it; and a reach.

    Bounds are often generous, so the optimum of a fit is far smaller than most of the space.
    """
    zero = jnp.clip(0, genes.init_lower, genes.init_upper)
    magnitude = jnp.exp(-depth * (u[1] + u[2, 0]))
    return zero + (anywhere(genes, u) - zero) * magnitude, span(genes) * magnitude / 4
