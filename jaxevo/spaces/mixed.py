"""Real variables and choices in one point."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.spaces.base import Space
from jaxevo.spaces.box import Box
from jaxevo.spaces.choice import Choice
from jaxevo.spaces.mixed_genes import MixedGenes
from jaxevo.spaces.reals import Reals
from jaxevo.spaces.structure import PointStructure, by_name
from jaxevo.types import Args, PyTree


class _Rows(tuple):
    """One part's values in a list of points, which must not be taken for one option."""


def _is_space(node: object) -> bool:
    return isinstance(node, Space)


@jax.tree_util.register_pytree_node_class
class Mixed(Space):
    """A pytree of `Box` and `Choice`. A point has its structure.

    >>> import jaxevo as je
    >>> space = Mixed({"shift": Choice([3.0, -1.0, 8.0]), "x": Box(-2, 2)})
    >>> result = je.minimize(lambda p: (p["x"] - p["shift"]) ** 2, space, key=0, max_evals=600)
    >>> float(result.x["shift"]), round(float(result.x["x"]), 2)
    (-1.0, -1.0)
    """

    def __init__(self, tree: PyTree) -> None:
        tree = jax.tree.map(
            lambda a: a._nested if isinstance(a, Mixed) else a, tree, is_leaf=_is_space
        )
        for path, part in jax.tree.leaves_with_path(tree, _is_space):
            if not isinstance(part, Box | Choice):
                raise TypeError(
                    f"tree{jax.tree_util.keystr(path)}={part!r} must be a Box or a Choice, such as "
                    "je.Box(0, 1) or je.Choice([16, 32])."
                )
        self._tree: PyTree
        self._parts, self._tree = jax.tree.flatten(tree, _is_space)
        if not self._parts:
            raise ValueError(f"tree={tree!r} is empty; give it at least one Box or Choice.")
        named = next((part._dtype for part in self._parts if part._dtype is not None), None)
        if named is not None:
            self._parts = [part._with_dtype(part._dtype or named) for part in self._parts]
        self.check()

    def check(self) -> None:
        for part in self._parts:
            part.check()
        if len({part.dtype for part in self._parts}) > 1:
            raise ValueError("tree holds float32 and float64; give all its parts one dtype.")

    @property
    def _nested(self) -> PyTree:
        return jax.tree.unflatten(self._tree, self._parts)

    @property
    def size(self) -> int:
        return sum(part.size for part in self._parts)

    @property
    def dtype(self) -> np.dtype:
        return self._parts[0].dtype

    @property
    def _reals(self) -> int:
        return sum(part._reals for part in self._parts)

    @property
    def _genome_structure(self) -> PointStructure | None:
        if self._choices:
            return None
        return PointStructure.joined(self._tree, [box._structure for box in self._boxes])

    @property
    def _suited(self) -> str:
        return "MixedCMAES or GA" if self._reals else self._parts[0]._suited

    @property
    def _form(self) -> str:
        return f"{self._tree} {[part._form for part in self._parts]}"

    def _for_python(self) -> "Mixed":
        return self.tree_unflatten((self._tree,), [part._for_python() for part in self._parts])

    @property
    def _in_genome(self) -> list[int]:
        """The parts' numbers in the order of their genes: the boxes come first."""
        return sorted(range(len(self._parts)), key=lambda i: isinstance(self._parts[i], Choice))

    # Like parts are worked on as one, or the program and its compile would grow with their number.

    @property
    def _boxes(self) -> list[Box]:
        return [part for part in self._parts if isinstance(part, Box)]

    @property
    def _choices(self) -> list[Choice]:
        return [part for part in self._parts if isinstance(part, Choice)]

    @property
    def genes(self) -> Reals | MixedGenes:
        reals = Box._joined(self._boxes).genes if self._boxes else self._choices[0].genes.reals
        counts = tuple(part._count for part in self._choices)
        return MixedGenes(reals, counts) if counts else reals

    def decode(self, genome: Array) -> PyTree:
        reals = Box._joined(self._boxes).decode(genome[: self._reals]) if self._boxes else []
        own = [*reals, *Choice._decoded_together(self._choices, genome[self._reals :])]
        points = dict(zip(self._in_genome, own, strict=True))
        return jax.tree.unflatten(self._tree, [points[i] for i in range(len(points))])

    def _which_are_real(self, x: PyTree) -> PyTree:
        return jax.tree.map(
            lambda part, own: part._which_are_real(own), self._nested, x, is_leaf=_is_space
        )

    def _with_live_options(self, x: PyTree) -> PyTree:
        return jax.tree.map(
            lambda part, own: part._with_live_options(own), self._nested, x, is_leaf=_is_space
        )

    def _limits_near(self, vector: Array) -> tuple[Array, ...]:
        vectors = jnp.split(vector, np.cumsum([part._reals for part in self._parts])[:-1])
        limits = [part._limits_near(own) for part, own in zip(self._parts, vectors, strict=True)]
        return tuple(map(jnp.concatenate, zip(*limits, strict=True)))

    def _by_part(self, x0: PyTree) -> list[PyTree]:
        """What `x0` gives for each part. A list of points gives each part a list."""
        try:
            return self._tree.flatten_up_to(by_name(x0, self._tree))
        except (ValueError, TypeError) as error:
            if type(x0) is list and x0 and isinstance(x0[0], dict | tuple | list):
                return [_Rows(each) for each in zip(*map(self._by_part, x0), strict=True)]
            raise ValueError(f"x0 must have the structure {self._tree}: {error}") from None

    def _holds(self, genomes: Array, x: PyTree) -> Array:
        given, start, is_held = self._by_part(x), 0, jnp.ones(len(genomes), bool)
        for i in self._in_genome:
            part, start = self._parts[i], start + self._parts[i].size
            own = list(given[i]) if isinstance(given[i], _Rows) else given[i]
            is_held &= part._holds(genomes[:, start - part.size : start], own)
        return is_held

    def encode(self, x0: PyTree) -> Array:
        given = self._by_part(x0)
        columns = [self._encoded(i, given[i]) for i in self._in_genome]
        if len(counts := sorted({len(rows) for rows in columns})) > 1:
            raise ValueError(
                f"The parts of x0 hold {counts[0]} and {counts[1]} points; match them."
            )
        return jnp.concatenate(columns, axis=1)

    def _encoded(self, number: int, x0: PyTree) -> Array:
        if isinstance(x0, _Rows):
            return jnp.concatenate([self._encoded(number, each) for each in x0])
        try:
            return self._parts[number].encode(x0)
        except (ValueError, TypeError) as error:
            place = jax.tree_util.keystr(
                jax.tree.leaves_with_path(self._nested, _is_space)[number][0]
            )
            raise type(error)(str(error).replace("x0", f"x0{place}", 1)) from None

    def __repr__(self) -> str:
        choices = self.size - self._reals
        return f"Mixed({self._reals} real, {choices} choice{'s' * (choices != 1)})"

    def tree_flatten(self) -> tuple[Args, Args]:
        return tuple(self._parts), (self._tree,)

    @classmethod
    def tree_unflatten(cls, static: Args, leaves: PyTree) -> "Mixed":
        mixed = object.__new__(cls)
        mixed._parts, (mixed._tree,) = list(leaves), static
        return mixed
