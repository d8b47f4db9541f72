"""Which runs a call asks for, and the data that it hands them."""

import jax
import numpy as np

from jaxevo._core import checks
from jaxevo.types import AnyArray, Args, PyTree

MAX_RUNS = 2**31 - 1


def run_numbers(runs: int | range | None) -> range:
    """The runs that `runs=` asks for."""
    if runs is None:
        return range(1)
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
    for leaf in jax.tree.leaves(tree):
        try:
            jax.typeof(leaf)
        except (TypeError, OverflowError):
            raise TypeError(
                f"{name} holds {leaf!r}, which JAX cannot trace; pass arrays and numbers, "
                "bind the rest with functools.partial, or use je.host."
            ) from None


def rows_for(run_args: Args, runs: range) -> Args:
    """`run_args` with exactly one row per run.

    A range that does not start at 0 may be given the whole experiment's `run_args`, so that a
    run replays with no other change to the call.
    """

    def rows(leaf: PyTree) -> AnyArray:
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

    def is_rows(node: object) -> bool:
        return type(node) is list and all(np.isscalar(item) for item in node)

    return jax.tree.map(rows, as_tuple("run_args", run_args), is_leaf=is_rows)
