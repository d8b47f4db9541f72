"""A checked description of a search, shared by all its runs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevo import _checks, random
from jaxevo._function import Function
from jaxevo.algorithms import Algorithm
from jaxevo.algorithms.default import default_algorithm
from jaxevo.engine.shapes import shapes_of
from jaxevo.spaces import Space

MAX_EVALS = 2_000_000_000  # counters are int32, with room for one more batch
MAX_HISTORY = 100_000
MAX_RUNS = 2**31 - 1


def _genes(space: Space) -> Any:
    return space.genes


def _a_point(space: Space) -> Any:
    return space.decode(space.genes.sample(0, 1)[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """Everything but the run's number and its `run_args`. Only the sizes are static."""

    algorithm: Algorithm
    space: Space
    key: Any  # two words
    max_evals: Any
    target: Any  # as a cost; -inf for none
    marks: Any  # the evaluation counts at which the history is written
    x0: Any  # genomes, or None
    maximize: bool = dataclasses.field(metadata={"static": True})
    objective: Function | None = None  # None when values come from outside
    constraints: Function | None = None
    args: tuple[Any, ...] = ()

    def without_objective(self) -> "Task":
        """What the algorithm's side needs, so that its traces serve every objective."""
        return dataclasses.replace(self, objective=None, constraints=None, args=())

    @property
    def point(self) -> Any:
        """Shapes with the structure of a point."""
        return shapes_of(_a_point, self.space)

    @property
    def first_size(self) -> int:
        return self.algorithm.first_size(shapes_of(_genes, self.space))


def make_task(
    algorithm: Any,
    space: Any,
    *,
    key: Any,
    max_evals: Any,
    target: Any,
    x0: Any,
    history: Any,
    maximize: bool,
    several_objectives: bool = False,
) -> Task:
    """Check the arguments that `minimize` and `Optimizer` share.

    `several_objectives` serves only to choose a default algorithm.
    """
    if not isinstance(space, Space):
        raise TypeError(f"space={space!r} must be a search space, such as je.Box(lower, upper).")
    space.check()
    max_evals = _checks.whole("max_evals", max_evals, 1, MAX_EVALS)
    if algorithm is None:
        starts = 0 if x0 is None else len(space.encode(x0))
        algorithm = default_algorithm(space, max_evals, starts, several_objectives)
    if not isinstance(algorithm, Algorithm):
        is_class = isinstance(algorithm, type) and issubclass(algorithm, Algorithm)
        fix = f"{algorithm.__name__}(), with the brackets" if is_class else "je.GA()"
        raise TypeError(f"algorithm={algorithm!r} must be an algorithm such as {fix}.")
    space = algorithm.search_space(space)
    points = _checks.whole("history", history, 0, MAX_HISTORY)
    marks = np.linspace(max_evals, 0, points)[::-1].round().astype(np.int32)
    if target is not None and algorithm.several_objectives:
        raise ValueError(f"target={target!r} has no meaning for several objectives; leave it out.")
    if target is not None:
        target = _checks.real("target", target) * (-1 if maximize else 1)

    def in_dtype(value: Any) -> Any:
        """One dtype for every rate, so that 1, 1.0 and an array share a compiled program."""
        value = jnp.asarray(value) if isinstance(value, jax.Array) else np.asarray(value)
        with np.errstate(over="ignore"):
            kinds = {"f": space.dtype, "i": np.int32}
            return value.astype(kinds.get(value.dtype.kind, value.dtype))

    task = Task(
        algorithm=jax.tree.map(in_dtype, algorithm),
        space=jax.tree.map(in_dtype, space),
        key=random.key_words(key),
        max_evals=np.int32(max_evals),
        target=in_dtype(-np.inf if target is None else target * 1.0),
        marks=marks,
        x0=None if x0 is None else space.encode(x0),
        maximize=maximize,
    )
    first = task.first_size
    if max_evals < first:
        raise ValueError(
            f"max_evals={max_evals} is below the population of {first}; "
            "raise max_evals or lower population."
        )
    if x0 is not None and len(task.x0) > first:
        raise ValueError(
            f"x0 holds {len(task.x0)} points, more than the population of {first}; "
            "pass fewer or raise population."
        )
    return task


def run_numbers(runs: Any) -> range:
    """The runs that `runs=` asks for."""
    if runs is None:
        return range(1)
    if not isinstance(runs, range):
        return range(_checks.whole("runs", runs, 1, MAX_RUNS))
    if not runs or runs.start < 0 or runs.step < 0 or runs[-1] > MAX_RUNS:
        raise ValueError(
            f"runs={runs!r} must be a rising, non-empty range of numbers from 0 to {MAX_RUNS:,}."
        )
    return runs


def as_tuple(name: str, value: Any) -> tuple[Any, ...]:
    if not isinstance(value, tuple | list):
        raise TypeError(
            f"{name} is a {type(value).__name__} but must be a tuple; write {name}=(value,)."
        )
    return tuple(value)


def check_traceable(name: str, tree: Any) -> None:
    for leaf in jax.tree.leaves(tree):
        try:
            jax.typeof(leaf)
        except (TypeError, OverflowError):
            raise TypeError(
                f"{name} holds {leaf!r}, which JAX cannot trace; pass arrays and numbers, "
                "bind the rest with functools.partial, or use je.host."
            ) from None


def rows_for(run_args: Any, runs: range) -> tuple[Any, ...]:
    """`run_args` with exactly one row per run.

    A range that does not start at 0 may be given the whole experiment's `run_args`, so that a
    run replays with no other change to the call.
    """

    def rows(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        length = len(leaf) if leaf.ndim else 0
        if length == len(runs):
            return leaf
        if length > runs[-1] and runs != range(len(runs)):
            return leaf[runs.start : runs.stop : runs.step]
        raise ValueError(
            f"run_args holds an array of shape {leaf.shape} for {len(runs)} run(s); give it one "
            "row per run and set runs to match. Data that all runs share goes in args."
        )

    def is_rows(node: Any) -> bool:
        return type(node) is list and all(np.isscalar(item) for item in node)

    return jax.tree.map(rows, as_tuple("run_args", run_args), is_leaf=is_rows)
