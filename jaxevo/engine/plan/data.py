"""Which runs a call asks for, and the data that it hands them."""

import jax
import numpy as np

from jaxevo._core import checks
from jaxevo.engine.plan.statics import is_untraceable
from jaxevo.types import AnyArray, Args, PyTree

MAX_RUNS = 2**31 - 1


def run_numbers(runs: int | range | None) -> range:
    """The runs that `runs=` asks for."""
    if runs is None:
        return range(1)
    if isinstance(runs, list | tuple):
        raise TypeError(
            f"runs={runs!r} must be a whole number, or a range such as range(17, 18) for run 17."
        )
    if not isinstance(runs, range):
        return range(checks.whole("runs", runs, 1, MAX_RUNS))
    if not runs or runs.start < 0 or runs.step < 0 or runs[-1] > MAX_RUNS:
        raise ValueError(
            f"runs={runs!r} must be a rising, non-empty range of numbers from 0 to {MAX_RUNS:,}."
        )
    return runs


def as_tuple(name: str, value: object) -> Args:
    if not isinstance(value, tuple | list):
        raise TypeError(
            f"{name} is a {type(value).__name__} but must be a tuple; write {name}=(value,)."
        )
    return tuple(value)


def check_traceable(name: str, tree: PyTree) -> None:
    for leaf in filter(is_untraceable, jax.tree.leaves(tree)):
        raise TypeError(
            f"{name} holds {leaf!r}, which JAX cannot trace; pass arrays and numbers, "
            "bind the rest with functools.partial, or use je.host."
        )


def rows_in(array: AnyArray, runs: range) -> AnyArray | None:
    """A row for each of `runs`, if `array` has them.

    A range that does not start at 0 may be given the whole experiment's rows, so that a run
    replays with no other change to the call.
    """
    length = len(array) if array.ndim else 0
    if length == len(runs):
        return array
    is_part = length > runs[-1] and runs != range(len(runs))
    return array[runs.start : runs.stop : runs.step] if is_part else None


def rows_for(run_args: Args, runs: range) -> Args:
    """`run_args` with exactly one row per run."""

    def rows(leaf: PyTree) -> AnyArray:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if (own := rows_in(leaf, runs)) is not None:
            return own
        raise ValueError(
            f"run_args holds an array of shape {leaf.shape} for {len(runs)} run(s); give it one "
            "row per run and set runs to match. Join a list of rows with np.stack. Data that all "
            "runs share goes in args."
        )

    run_args = as_tuple("run_args", run_args)
    for each in run_args:
        _check_for_listed_rows(each, runs)
    return jax.tree.map(rows, run_args, is_leaf=_is_rows)


def _is_rows(node: object) -> bool:
    return type(node) is list and all(np.isscalar(item) for item in node)


def _check_for_listed_rows(tree: PyTree, runs: range) -> None:
    """A list of like items, one for each run, is a pytree to JAX and may be rows to the user."""

    def could_be_rows(node: PyTree) -> bool:
        if type(node) not in (list, tuple) or _is_rows(node) or len(node) < 2:
            return False
        forms = [jax.tree.map(np.shape, item, is_leaf=_is_rows) for item in node]
        enough = len(node) == len(runs) or (len(node) > runs[-1] and runs != range(len(runs)))
        return enough and all(form == forms[0] for form in forms)

    nodes = jax.tree.leaves(tree, lambda node: _is_rows(node) or could_be_rows(node))
    for node in filter(could_be_rows, nodes):
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(node, _is_rows)}
        if lengths == {(len(node),)}:
            checks.warn(
                f"run_args holds a {type(node).__name__} of {len(node)} items, each with "
                f"{len(node)} rows. It is read as a pytree of columns: run i gets row i of every "
                "item. If the items are the runs' rows, so that run i should get item i, stack "
                "them with np.stack. To keep this reading without a warning, pass a dict."
            )


def one_row(run_args: Args) -> Args:
    """The shapes of one run's part of `run_args`."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], jax.typeof(a).dtype), run_args)
