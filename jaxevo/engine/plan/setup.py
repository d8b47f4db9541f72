"""The arguments that every entry point takes, checked once."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxevo import random
from jaxevo._core import checks
from jaxevo._core.noise import Noise
from jaxevo.algorithms import Algorithm
from jaxevo.algorithms.abilities import for_workers
from jaxevo.algorithms.default import default_algorithm
from jaxevo.engine.plan.data import rows_in
from jaxevo.engine.plan.origin import Origin
from jaxevo.engine.plan.starts import PerRunPoints, own_genomes
from jaxevo.engine.plan.stop import Stop
from jaxevo.engine.plan.tracing import with_current_algorithm
from jaxevo.engine.run import audit, steps
from jaxevo.engine.run.task import StallRule, Task
from jaxevo.ops.optimizers import with_optimizers_for
from jaxevo.spaces import Space
from jaxevo.spaces.options import picks_in
from jaxevo.types import AnyArray, Key, PyTree, Scalar

MAX_EVALS = 2_000_000_000  # counters are int32, with room for one more batch
MAX_HISTORY = 100_000
_LEAST_ROUNDS = 10  # a search learns nothing in fewer, however many workers there are
_MOST_WORKERS = 1024  # that a population is sized for; CMA-ES holds many times as many points


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setup:
    """How to search, apart from the objective and the runs. Making one checks it."""

    algorithm: Algorithm | None  # None for the default
    space: Space
    key: Key
    max_evals: int
    target: Scalar | None
    x0: PyTree
    history: int
    maximize: bool
    equality_tolerance: Scalar = 1e-4
    stop: Stop | None = None
    noise: Noise | None = None
    origin: Origin | None = None
    has_aux: bool = False
    keep_points: bool = False
    is_fit: bool = False
    #: How many points Python can evaluate at once; None if JAX evaluates them.
    workers: int | None = None

    def __post_init__(self) -> None:
        check_space(self.space)
        _check_algorithm(self.algorithm)
        if not (self.stop is None or isinstance(self.stop, Stop)):
            raise TypeError(f"stop={self.stop!r} must be a je.Stop, such as je.Stop(seconds=60).")
        vars(self).update(
            key=random.key_words(self.key),
            max_evals=checks.whole("max_evals", self.max_evals, 1, MAX_EVALS),
            target=None if self.target is None else checks.real("target", self.target),
            history=checks.whole("history", self.history, 0, MAX_HISTORY),
            maximize=checks.flag("maximize", self.maximize),
            has_aux=checks.flag("has_aux", self.has_aux),
            keep_points=checks.flag("keep_points", self.keep_points),
            equality_tolerance=checks.real("equality_tolerance", self.equality_tolerance, 0),
        )

    @property
    def seconds(self) -> float | None:
        return self.stop.seconds if self.stop else None

    @property
    def stall(self) -> StallRule | None:
        if self.stop is None or self.stop.stall_evals is None:
            return None
        return StallRule._make((self.stop.stall_evals, self.stop.tolerance))

    @property
    def _origin(self) -> Origin:
        """A new search begins with this call."""
        return self.origin or Origin(None, self.max_evals, self.workers)

    @property
    def _points_for_each_run(self) -> int:
        if isinstance(self.x0, PerRunPoints):
            return own_genomes(self.x0, self.space).shape[1]
        return 0 if self.x0 is None else len(self.space.encode(self.x0))

    def own_x0(self, task: Task, runs: range) -> AnyArray | None:
        """For each of `runs`, the genomes that are its alone."""
        if not isinstance(self.x0, PerRunPoints):
            return None
        genomes = own_genomes(self.x0, task.space)
        if (rows := rows_in(genomes, runs)) is None:
            raise ValueError(
                f"x0=per_run(...) holds points for {len(genomes)} run(s), but there are "
                f"{len(runs)}; give it one row for each run, and set runs to match."
            )
        return rows if checks.is_traced(rows) else np.asarray(rows)

    def _settled_algorithm(self, starts: int, objectives: int) -> Algorithm:
        """The one place where the default is chosen."""
        origin, is_noisy = self._origin, self.noise is not None
        budget = max(min(origin.max_evals, self.max_evals) - is_noisy * audit.LEAST_EVALS, 1)
        workers = min(origin.workers or 1, max(budget // _LEAST_ROUNDS, 1), _MOST_WORKERS)
        if self.algorithm is None:
            noise = origin.noise_for_the_default(self.noise)
            algorithm = default_algorithm(
                self.space, budget, starts, objectives, noise, workers, origin.algorithm
            )
        else:
            algorithm = origin.as_it_began(self.algorithm)
        return for_workers(algorithm, workers, self.space.size) if origin.workers else algorithm

    def _target_cost(self, sign: float, dtype: np.dtype) -> ArrayLike:
        """Never +inf, which is the cost of a bad value."""
        if self.target is None:
            return -np.inf
        xp = jnp if checks.is_traced(self.target) else np
        return xp.minimum(sign * self.target, float(np.finfo(dtype).max))

    def task(self, objectives: int = 1) -> Task:
        """The task, still without an objective. The number of `objectives` picks the default."""
        starts = self._points_for_each_run
        algorithm = self._settled_algorithm(starts, objectives)
        if self.target is not None and algorithm.several_objectives:
            raise ValueError(
                f"target={self.target!r} has no meaning for several objectives; leave it out."
            )
        space, sign = algorithm.search_space(self.space), -1.0 if self.maximize else 1.0
        if self._origin.optimizers_see_trees:
            algorithm = with_optimizers_for(space, algorithm)

        def in_dtype(value: ArrayLike) -> AnyArray:
            """One dtype for every rate, so that 1, 1.0 and an array share a compiled program."""
            array = jnp.asarray(value) if isinstance(value, jax.Array) else np.asarray(value)
            kinds = {"f": space.dtype, "i": np.dtype(np.int32)}
            with np.errstate(over="ignore"):
                return array.astype(kinds.get(array.dtype.kind, array.dtype))

        marks = np.linspace(self.max_evals, 0, self.history)[::-1].round().astype(np.int32)
        task = Task(
            algorithm=jax.tree.map(in_dtype, algorithm),
            space=jax.tree.map(in_dtype, space),
            key=random.key_words(self.key),
            max_evals=cast(Array, np.int32(self.max_evals)),
            target=in_dtype(self._target_cost(sign, space.dtype)),
            marks=cast(Array, marks),
            x0=space.encode(self.x0) if starts and not isinstance(self.x0, PerRunPoints) else None,
            equality_tolerance=cast(Array, in_dtype(self.equality_tolerance)),
            maximize=self.maximize,
            stall=jax.tree.map(in_dtype, self.stall),
            noise=self.noise,
            is_fit=self.is_fit,
            hides_excess=self._origin.hid_excess(algorithm, space.size),
            log_rows=self.max_evals if self.keep_points else 0,
        )
        _check_first_population(task, starts)
        steps.rules_of(task).check(task)
        return with_current_algorithm(task)


def check_space(space: object) -> None:
    if not isinstance(space, Space):
        raise TypeError(f"space={space!r} must be a search space, such as je.Box(lower, upper).")
    space.check()


def _check_algorithm(algorithm: object) -> None:
    if not (algorithm is None or isinstance(algorithm, Algorithm)):
        fix = "je.GA()"
        if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
            fix = f"{algorithm.__name__}(), with the brackets"
        raise TypeError(f"algorithm={algorithm!r} must be an algorithm such as {fix}.")


def _check_first_population(task: Task, starts: int) -> None:
    size = task.first_size
    if task.max_evals < size:
        raise ValueError(
            f"max_evals={task.max_evals} is below the population of {size}; "
            "raise max_evals or lower population."
        )
    if starts > size:
        raise ValueError(
            f"x0 holds {starts} points, more than the population of {size}; "
            "pass fewer, raise population, or give each run its own with je.per_run(points)."
        )


def refuse_python_options(task: Task, fix: str) -> None:
    for picked in picks_in(task.point):
        kinds = " and ".join(sorted({type(option).__name__ for option in picked.options.values}))
        what = "strings" if kinds == "str" else f"options of type {kinds}"
        raise TypeError(
            f"The Choice of {str(picked.options)[:60]} has {what}, but JAX takes only 32-bit "
            f"integers, floats, or arrays of one shape; {fix}, or give Choice the number of "
            "options and use the index."
        )
