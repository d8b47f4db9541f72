"""Branches and short loops.

In turn, a run takes only the branch that it needs. Side by side, a branch or a loop of unknown
length would make the host wait for its condition, so every branch is computed and one is kept.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxevo.fast.layouts import by_layout
from jaxevo.fast.plain import at_most
from jaxevo.types import PyTree

T = TypeVar("T")


@jax.jit
def _where(condition: Array, yes: Array, no: Array) -> Array:
    spare = (1,) * (jnp.ndim(yes) - jnp.ndim(condition))
    return jnp.where(jnp.reshape(condition, jnp.shape(condition) + spare), yes, no)


def _one_truth(condition: Array) -> Array:
    condition = jnp.asarray(condition)
    if condition.shape != () or condition.dtype != bool:
        raise TypeError(
            f"condition is {condition.dtype} of shape {condition.shape} but must be one truth "
            "value; for a choice in each row, use fast.choose."
        )
    return condition


def choose(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` over two pytrees, with `condition` along their leading axes.

    >>> choose(jnp.array([True, False]), jnp.ones((2, 2), int), jnp.zeros((2, 2), int)).tolist()
    [[1, 1], [0, 0]]
    """
    shape = jnp.shape(condition)
    for leaf in jax.tree.leaves(yes):
        if jnp.shape(leaf)[: len(shape)] != shape:
            raise ValueError(
                f"condition has shape {shape}, but yes holds an array of shape {jnp.shape(leaf)}; "
                "give one truth value, or one for each row."
            )
    # What both sides share is not selected, so that a large part of a state costs nothing.
    return jax.tree.map(lambda a, b: a if a is b else _where(condition, a, b), yes, no)


def one_turn_if(condition: Array, update: Callable[[T], T], tree: T) -> T:
    """It states no bound, so `fast/plain.py` leaves it a loop in a differentiated step."""
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (condition, tree),
    )[1]


def update_in_place_if(condition: Array, update: Callable[[T], T], tree: T) -> T:
    """`update_if` as a loop of at most one turn, which works in place where a branch would copy.

    Side by side this makes the host wait, and is skipped only if no run needs it.
    """
    with at_most(1):
        return one_turn_if(condition, update, tree)


def update_if(condition: Array, update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` if the one truth value `condition` holds, and otherwise `tree`.

    In turn it is skipped or done in place, which suits rare work on a large state. That form has
    a reverse-mode derivative only within a step of `AskTell`.

    >>> int(update_if(jnp.array(True), lambda count: count + 1, 4))
    5
    """
    condition = _one_truth(condition)
    return by_layout(
        in_turn=lambda: update_in_place_if(condition, update, tree),
        side_by_side=lambda: choose(condition, update(tree), tree),
    )


def skip_unless(condition: Array, update: Callable[[T], T], tree: T) -> T:
    """`update(tree)`, for an update that would change nothing unless `condition` holds."""
    return by_layout(
        in_turn=lambda: update_in_place_if(condition, update, tree),
        side_by_side=lambda: update(tree),
    )


def replace_if(condition: Array, new: T, old: T) -> T:
    """`choose` for one condition that is seldom true: in turn, `old` costs nothing to keep."""
    return update_if(condition, lambda _: new, old)


def branch(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`yes()` if the one truth value `condition` holds, and otherwise `no()`.

    >>> int(branch(jnp.array(False), lambda: 1, lambda: 2))
    2
    """
    condition = _one_truth(condition)
    return by_layout(
        in_turn=lambda: lax.cond(condition, yes, no),
        side_by_side=lambda: choose(condition, yes(), no()),
    )


def either(is_first: Array, both: Callable[[], tuple[T, T]]) -> T:
    """One of the two things that `both` returns. In turn, the other is never computed."""
    return by_layout(
        in_turn=lambda: lax.cond(is_first, lambda: both()[0], lambda: both()[1]),
        side_by_side=lambda: choose(is_first, *both()),
    )


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    """What the branch numbered `index` returns. An index past either end takes the branch there.

    >>> int(switch(1, [lambda: 10, lambda: 11, lambda: 12]))
    11
    """
    index = jnp.asarray(index)
    if index.shape != () or index.dtype.kind not in "iu":
        raise TypeError(f"index is {index.dtype} of shape {index.shape}; give one integer.")
    if not branches:
        raise ValueError("branches is empty; give at least one function.")

    def all_of_them() -> T:
        kept = branches[0]()
        for number, each in enumerate(branches[1:], 1):
            kept = choose(index >= number, each(), kept)
        return kept

    return by_layout(in_turn=lambda: lax.switch(index, branches), side_by_side=all_of_them)


def for_each(function: Callable[[Array], Array], rows: Array) -> Array:
    """`vmap` over a few rows. In turn each goes alone, so that its sums still fit the kernel."""
    return by_layout(
        in_turn=lambda: jnp.stack([function(row) for row in rows]),
        side_by_side=lambda: jax.vmap(function)(rows),
    )


def map_rows(function: Callable[[PyTree], T], rows: PyTree) -> T:
    """`for_each` over many rows, which in turn is a loop."""
    return by_layout(
        in_turn=lambda: lax.map(function, rows), side_by_side=lambda: jax.vmap(function)(rows)
    )


def repeat(count: Array, update: Callable[[Array, T], T], tree: T, most: int) -> T:
    """`lax.fori_loop` from 0 to a traced `count`, which is no more than `most`."""
    with at_most(most):
        return lax.fori_loop(jnp.int32(0), count, update, tree)


def repeat_while(holds: Callable[[T], Array], update: Callable[[T], T], tree: T, most: int) -> T:
    """`lax.while_loop`, for a loop that is known to end within `most` turns."""

    def every_turn() -> T:
        return lax.fori_loop(0, most, lambda _, tree: choose(holds(tree), update(tree), tree), tree)

    def while_it_holds() -> T:
        with at_most(most):
            return lax.while_loop(holds, update, tree)

    return by_layout(in_turn=while_it_holds, side_by_side=every_turn)


@jax.custom_batching.custom_vmap
def in_any_run(flag: Array) -> Array:
    """Whether `flag` holds anywhere along the axes of every `vmap` around the call.

    A loop with this condition turns for all runs together. With a condition for each run,
    `vmap` would select the whole of what the loop carries on every turn.
    """
    return jnp.any(flag)


in_any_run.def_vmap(lambda size, batched, flags: (in_any_run(flags), False))
