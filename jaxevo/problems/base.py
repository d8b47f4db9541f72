"""What a test problem holds, and how to move it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxevo import random
from jaxevo._core import checks
from jaxevo.spaces import Box
from jaxevo.types import Key, Objective, PyTree


def _moved(
    fun: Objective,
    new: Array,
    old: Array,
    turn: Array | None,
    domain: tuple[Array, Array] | None,
    x: Array,
) -> Array:
    """`fun` with the point `old` moved to `new`, turned about it, and walled in at `domain`."""
    z = x - jnp.asarray(new, x.dtype)
    if turn is not None:
        z = jnp.matmul(jnp.asarray(turn, x.dtype), z, precision="highest")
    z = z + jnp.asarray(old, x.dtype)
    if domain is None:
        return fun(z)
    inside = jnp.clip(z, *(jnp.asarray(bound, x.dtype) for bound in domain))
    return fun(inside) + jnp.sum((z - inside) ** 2)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """An objective, where to search it, and what is to be found.

    >>> import jaxevo as je
    >>> problem = je.problems.rosenbrock(3)
    >>> float(problem.fun(problem.x_optimum)) == problem.optimum
    True
    """

    name: str
    fun: Objective
    space: Any
    optimum: float | None = None  # the least value
    x_optimum: PyTree = None  # a point that has it
    front: np.ndarray | None = None  # with several objectives, points spread over the true front
    constraints: Objective | None = None
    far_start: tuple[float, float] | None = None  # the published skewed start
    confined: bool = False  # whether `fun` is undefined, or lower, outside the bounds
    equalities: Objective | None = None
    equality_tolerance: float = 1e-4

    def _bounds(self, verb: str) -> tuple[np.ndarray, np.ndarray]:
        if self.x_optimum is None or not isinstance(self.space, Box) or self.space._has_integers:
            raise ValueError(
                f"{self.name} cannot be {verb}: that needs real variables and one known optimum."
            )
        genes = self.space.lower, self.space.upper
        return np.asarray(genes[0], float), np.asarray(genes[1], float)

    def _doubt_of_optimum(self) -> str | None:
        """In words, why `optimum` is not the least value, if the space was changed that way."""
        if self.optimum is None or self.x_optimum is None or not isinstance(self.space, Box):
            return None
        box = self.space
        try:
            x = box._structure.rows("x_optimum", self.x_optimum).astype(box.dtype)
        except (TypeError, ValueError):
            return None
        lower, upper = (np.asarray(bound, box.dtype) for bound in box._bounds[:2])
        if not np.any(is_outside := (x < lower) | (x > upper)):
            return None
        text = "The bounds {} and {} leave out the optimum, which has {x} = {}"
        return box._structure.about(is_outside, text, lower, upper, x)

    def _transformed(self, verb: str, new: np.ndarray, turn: np.ndarray | None) -> "Problem":
        domain = self._bounds(verb) if self.confined else None
        changes: Any = {"x_optimum": new, "confined": False}
        for name in "fun", "constraints", "equalities":
            if (function := getattr(self, name)) is not None:
                changes[name] = Partial(_moved, function, new, self.x_optimum, turn, domain)
        return dataclasses.replace(self, name=f"{self.name} {verb}", far_start=None, **changes)

    def shifted(self, key: Key) -> "Problem":
        """The problem with its optimum at a random point in the middle 80% of the bounds.

        An algorithm that does worse here is drawn to the origin or the centre.

        >>> import jaxevo as je
        >>> problem = je.problems.sphere(2).shifted(0)
        >>> float(problem.fun(jnp.asarray(problem.x_optimum))), bool(problem.x_optimum.all())
        (0.0, True)
        """
        low, high = self._bounds("shifted")
        share = 0.1 + 0.8 * np.asarray(random.uniform(key, low.shape, np.float32), float)
        return self._transformed("shifted", low + share * (high - low), None)

    def rotated(self, key: Key) -> "Problem":
        """The problem turned about its optimum by a uniformly random orthogonal matrix.

        An algorithm that does worse here relies on the axes.

        >>> import jaxevo as je
        >>> round(float(je.problems.sphere(2).rotated(0).fun(jnp.array([3.0, 4.0]))), 3)
        25.0
        """
        n = checks.whole("n", len(self._bounds("rotated")[0]), 1, 5000)
        q, r = np.linalg.qr(np.asarray(random.normal(key, (n, n), np.float32), float))
        return self._transformed("rotated", self.x_optimum, q * np.sign(np.diag(r)))

    def skewed(self) -> "Problem":
        """The problem with runs starting far from the optimum.

        The start is Lozano et al.'s where they give one, and otherwise the tenth of each range
        at the end farther from the optimum.

        >>> import jaxevo as je
        >>> je.problems.sphere(2).skewed().space.genes.init_lower.tolist()
        [4.0, 4.0]
        """
        low, high = self._bounds("skewed")
        tenth, up = (high - low) / 10, high - self.x_optimum >= self.x_optimum - low
        init = self.far_start or (np.where(up, high - tenth, low), np.where(up, high, low + tenth))
        space = self.space._with_init(*init)
        return dataclasses.replace(self, name=f"{self.name} skewed", space=space)


def on_cube(
    fun: Objective,
    n: int,
    low: float,
    high: float,
    *,
    at: PyTree = 0.0,
    optimum: float = 0.0,
    fewest: int = 1,
    **more: Any,
) -> Problem:
    """`fun` of `n` variables that share their bounds."""
    n = checks.whole("n", n, fewest, 10_000_000)
    return Problem(
        name=f"{fun.__name__.lstrip('_')}-{n}",
        fun=fun,
        space=Box(low, high, shape=(n,)),
        optimum=optimum,
        x_optimum=None if at is None else np.broadcast_to(np.asarray(at, float), (n,)).copy(),
        **more,
    )
