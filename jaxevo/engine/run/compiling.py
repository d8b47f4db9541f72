"""Compiling so that Ctrl-C need not wait, and a kernel that XLA refuses costs only speed."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax

from jaxevo._core.futures import in_background, results_of
from jaxevo._core.jax_internals import under_a_transformation
from jaxevo.engine.run.shapes import Signature, signature, stand_in
from jaxevo.fast.cache import PROGRAMS, bounded_jit, own_jit, remembered
from jaxevo.fast.kernel import without_kernels
from jaxevo.fast.meshes import mesh_of_data
from jaxevo.fast.persistent import persistent
from jaxevo.types import Args, PyTree

F = TypeVar("F", bound=Callable[..., object])


def _all_at_once(programs: tuple[jax.stages.Traced, ...]) -> list[jax.stages.Compiled]:
    """The last takes longest, so it starts while the others are lowered."""
    return results_of([in_background(each.lower().compile) for each in programs[::-1]][::-1])


def compiled(*programs: jax.stages.Traced) -> list[jax.stages.Compiled]:
    try:
        return _all_at_once(programs)
    except jax.errors.JaxRuntimeError:
        with without_kernels():  # an error that was not the kernel's comes again
            return _all_at_once(programs)


@remembered(4 * PROGRAMS)
@persistent
def _program(function: Callable[..., PyTree], form: Signature, places: Args) -> jax.stages.Compiled:
    return compiled(own_jit(function).trace(*stand_in(form, places)))[0]


def program_for(function: Callable[..., PyTree], *args: PyTree) -> jax.stages.Compiled:
    """`function`, which closes over nothing, compiled for arguments like these."""
    leaves = jax.tree.leaves(args)
    places = tuple(leaf.sharding if getattr(leaf, "committed", False) else None for leaf in leaves)
    return _program(function, signature(args), places)


def interruptible_jit(function: F) -> F:
    """`bounded_jit`, whose compile Ctrl-C can leave unless it is a part of the user's own."""
    jitted = bounded_jit(function)

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        is_users = under_a_transformation() or mesh_of_data(args) is not None
        return (jitted if is_users else program_for(function, *args))(*args)

    return cast(F, call)
