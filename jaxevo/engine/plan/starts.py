"""The points that the user gives, as `x0` or later."""

import dataclasses

import jax
import numpy as np

from jaxevo._core import checks
from jaxevo.engine.run.task import Task, point_shapes
from jaxevo.spaces import Space
from jaxevo.spaces.options import picks_in
from jaxevo.spaces.structure import by_name, checked_array
from jaxevo.types import AnyArray, Genomes, PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerRunPoints:
    """Points marked by `per_run`."""

    points: PyTree


def per_run(points: PyTree) -> PerRunPoints:
    """Mark an `x0` whose leading axis is the runs', as in `run_args`.

    Each run gets its own point, or several along a second axis. A list of points will do too.

    >>> import jaxevo as je
    >>> result = je.minimize(lambda x: (x**2 - 1) ** 2, je.Box(-99, 99), key=0, max_evals=9,
    ...                      runs=2, x0=per_run([-1.0, 1.0]))
    >>> result.x.tolist()
    [-1.0, 1.0]
    """
    return points if isinstance(points, PerRunPoints) else PerRunPoints(points)


def _arrays(points: PyTree, point: PyTree) -> list[AnyArray]:
    """An array for each leaf of a `point`, with the runs first."""
    structure: PyTree = jax.tree.structure(point)

    def leaves(tree: PyTree) -> list[AnyArray]:
        found = structure.flatten_up_to(tree)
        return [checked_array("x0", leaf) for leaf in found]

    def of_listed_points() -> list[AnyArray]:
        return leaves(jax.tree.map(lambda _, *rows: list(rows), point, *points))

    try:
        try:
            return leaves(by_name(points, structure))
        except (ValueError, TypeError):
            if type(points) not in (list, tuple):
                raise
            return of_listed_points()
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"x0=per_run(...) must hold points like {structure}, all of one shape: {error}"
        ) from None


def own_genomes(x0: PerRunPoints, space: Space) -> AnyArray:
    """By run and by point."""
    point = point_shapes(space)
    if picks_in(point):  # its options may be of any shape, so only the space can tell them apart
        return space.encode(x0.points)[:, None]
    arrays, shapes = _arrays(x0.points, point), [leaf.shape for leaf in jax.tree.leaves(point)]
    lead = arrays[0].shape[: max(arrays[0].ndim - len(shapes[0]), 0)]
    for array, shape in zip(arrays, shapes, strict=True):
        if array.shape != lead + shape or len(lead) not in (1, 2) or 0 in lead:
            raise ValueError(
                f"x0=per_run(...) holds an array of shape {array.shape}, but a point has the shape "
                f"{shape}; put the runs on a first axis, and any more points for each on a second."
            )
    flat = [array.reshape(-1, *shape) for array, shape in zip(arrays, shapes, strict=True)]
    genomes = space.encode(jax.tree.unflatten(jax.tree.structure(point), flat))
    return genomes.reshape(lead[0], -1, genomes.shape[-1])


def encoded(space: Space, x: PyTree) -> Genomes:
    """The genomes of points that were given as `x`."""
    try:
        return space.encode(x)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("x0", "x", 1)) from None


def refuse_unheld(task: Task, is_held: AnyArray) -> None:
    """A value must be that of the very point which the algorithm holds."""
    if not checks.is_traced(is_held) and not np.all(is_held):
        raise ValueError(
            f"Point {np.argmin(is_held)} of x lies between those that {task.algorithm.name} can "
            "hold; leave it out. A bit code holds a grid, and a logarithmic scale in float32 only "
            "some large whole numbers."
        )
