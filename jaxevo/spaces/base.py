"""What the engine needs from a search space."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo._core import checks
from jaxevo.spaces.reals import Reals
from jaxevo.spaces.structure import PointStructure
from jaxevo.types import PyTree


class Space(abc.ABC):
    """Maps the flat genomes that algorithms vary to the points that objectives take."""

    @property
    def _suited(self) -> str:
        """Algorithms that can search it, for the error of one that cannot."""
        return "GA or MCPC"

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of genes."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The float type of the search: of real variables and of objective values."""

    @property
    @abc.abstractmethod
    def genes(self) -> Any:
        """The space of genomes, which algorithms and operators work in."""

    @abc.abstractmethod
    def decode(self, genome: Array) -> PyTree:
        """The point that one genome stands for."""

    @abc.abstractmethod
    def encode(self, x0: PyTree) -> Array:
        """One point or several as rows of genomes; an error if one is outside the space."""

    def _holds(self, genomes: Array, x: PyTree) -> Array:
        """For each row, whether its genome stands for that point, which `encode` has taken."""
        if not checks.is_traced(x):
            return jnp.ones(len(genomes), bool)  # or it would have raised
        points = jax.vmap(self.decode)(genomes)
        given = jnp.asarray(x, points.dtype).reshape(points.shape)
        is_same = (points == given) | (jnp.isnan(points) & jnp.isnan(given))
        return jnp.all(is_same.reshape(len(genomes), -1), axis=1)

    @property
    def _form(self) -> str:
        """What tells it from another space of the same class, size and arrays."""
        return ""

    @property
    def _reals(self) -> int:
        """How many of the genes are real numbers."""
        return self.size if isinstance(self.genes, Reals) else 0

    @property
    def _genome_structure(self) -> PointStructure | None:
        """That of a point, if a genome is its real variables in order."""
        return None

    def _which_are_real(self, x: PyTree) -> PyTree:
        """For each leaf of a point, whether it holds variables between bounds."""
        return jax.tree.map(lambda _: False, x)

    def _limits_near(self, vector: Array) -> tuple[Array, ...]:
        """Of those variables: the lower and upper bounds, the scales there, and which are whole."""
        return vector[:0], vector[:0], vector[:0], vector[:0].astype(bool)

    def _with_live_options(self, x: PyTree) -> PyTree:
        """`x`, in which each chosen option has the derivative of that option."""
        return x

    def _unsuited(self, algorithm: str, needed: str) -> TypeError:
        return TypeError(f"{algorithm} needs {needed}, not {self!r}; use {self._suited}.")

    def _for_python(self) -> "Space":
        """The space for an objective outside JAX, whose points may hold `Picked` options."""
        return self

    def check(self) -> None:  # noqa: B027
        """Raise if the space is unusable under JAX's current settings."""
