"""A fit as an objective: its value is the sum of squares, and its residuals travel as aux."""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxevo._core import checks
from jaxevo.algorithms import Batch
from jaxevo.algorithms.fit_values import MOST_PARAMETERS, Normal, Residuals
from jaxevo.engine.run.host.form import is_bare_failure
from jaxevo.engine.run.host.guard import UnreadableValue
from jaxevo.engine.run.host.marks import Host
from jaxevo.engine.run.intake import numbers_in
from jaxevo.engine.run.noise import Noisy
from jaxevo.engine.run.outputs import Constrained, Outputs
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values
from jaxevo.types import AnyArray, Objective, PyTree

RESIDUALS, OWN = "residuals", "own"  # the parts of a fit's aux


def as_objective(residuals: Objective, has_aux: bool, on_host: bool) -> Objective:
    """With the marks that `residuals` has."""
    if isinstance(residuals, Noisy):
        return dataclasses.replace(residuals, fun=as_objective(residuals.fun, has_aux, on_host))
    if isinstance(residuals, Host):
        squared = _Squared(residuals.fun, has_aux, True, residuals.batched)
        return dataclasses.replace(residuals, fun=squared)
    return _Squared(residuals, has_aux, on_host, False)


@dataclasses.dataclass(frozen=True, repr=False)
class _Squared:
    """A class, so that a process pool can pickle it."""

    fun: Objective
    has_aux: bool
    on_host: bool
    batched: bool

    def __call__(self, *args: PyTree) -> PyTree:
        returned = self.fun(*args)
        try:
            return self._value_and_aux(returned)
        except TypeError as error:
            raise UnreadableValue(*error.args) from None

    def _value_and_aux(self, returned: PyTree) -> PyTree:
        xp = np if self.on_host else jnp
        if self.on_host and (self.has_aux or np.isscalar(returned)) and is_bare_failure(returned):
            return returned if np.ndim(returned) == self.batched else self._sum(returned, xp)
        given = Outputs.of("fun", returned, self.has_aux)
        if not self.has_aux and _looks_like_aux(given.fun):
            checks.warn(
                "residuals returned an array and a dict, and all their numbers count as residuals. "
                "For (residuals, aux), pass has_aux=True; otherwise put both into one dict."
            )
        residuals = self._joined(given.fun, xp)
        value = Constrained(self._sum(residuals, xp), given.constraints, given.equalities)
        return value, {RESIDUALS: residuals} | ({OWN: given.aux} if self.has_aux else {})

    @staticmethod
    def _sum(residuals: AnyArray, xp: ModuleType) -> AnyArray:
        with np.errstate(over="ignore"):
            return xp.sum(residuals**2, axis=-1)

    def _joined(self, given: PyTree, xp: ModuleType) -> AnyArray:
        """As one real vector, or if `batched` as a row for each point."""
        is_table = self.batched and isinstance(given, list)
        try:
            leaves = [np.asarray(given)] if is_table else jax.tree.leaves(given)
            parts = [part for leaf in leaves for part in _real_parts(leaf, xp)]
            rows = [a.reshape(*a.shape[: self.batched], -1) for a in parts if a.size]
            return xp.concatenate(rows, axis=-1)
        except (TypeError, ValueError):
            each = ", with a row for each point" * self.batched
            raise TypeError(
                f"residuals returned {given!r:.200}; it must return numbers{each}. For "
                "(residuals, aux), pass has_aux=True."
            ) from None

    @property
    def func(self) -> Objective:
        """As a `functools.partial` has it, for a checkpoint to know it by its name."""
        return getattr(self.fun, "func", self.fun)

    def __repr__(self) -> str:
        return repr(self.fun)


def _looks_like_aux(given: PyTree) -> bool:
    return isinstance(given, tuple) and [isinstance(each, dict) for each in given] == [False, True]


def _real_parts(leaf: PyTree, xp: ModuleType) -> list[AnyArray]:
    parts = [xp.real(leaf), xp.imag(leaf)] if xp.iscomplexobj(leaf) else [leaf]
    if xp is np:
        return [np.asarray(each, float) for part in parts for each in numbers_in(part)]
    return [jnp.asarray(part, jnp.result_type(part, np.float32)) for part in parts]


def suit_gauss_newton(task: Task) -> bool:
    """Whether descents can use the residuals of `task`, if it has no constraints."""
    is_plain = task.noise is None and not task.algorithm.several_objectives
    return task.is_fit and is_plain and task.space.size <= MOST_PARAMETERS


def of(task: Task, values: Values) -> jax.Array:
    return values.aux[RESIDUALS].astype(task.space.dtype)


def for_the_algorithm(task: Task, batch: Batch, normal: Normal | None = None) -> Batch:
    """`batch`, with the residuals as its values if descents can use them."""
    values = batch.values
    if not suit_gauss_newton(task) or values.violation is not None:
        return batch
    # Until a host function has given any, the search must go as it would with bad residuals.
    rows = values.fun[:, None] if values.aux is None else of(task, values)
    return batch._replace(values=Residuals(rows, normal))
