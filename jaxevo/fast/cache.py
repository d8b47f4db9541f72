"""Caches of compiled programs, which are bounded and which `jax.clear_caches()` empties."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar, cast

import jax

from jaxevo._core.jax_internals import register_backend_cache
from jaxevo.types import PyTree

F = TypeVar("F", bound=Callable[..., object])

PROGRAMS = 16  # of each kind; one takes about 40 MB

_ending = ContextVar("ending", default="")


def remembered(most: int) -> Callable[[F], F]:
    """`functools.lru_cache`, as one of JAX's caches."""

    def decorate(function: F) -> F:
        cached = functools.lru_cache(most)(function)
        register_backend_cache(cached, f"jaxevo {function.__name__}")
        return cast(F, cached)

    return decorate


@contextlib.contextmanager
def names_ending_in(ending: str) -> Iterator[None]:
    """A context for the names of the programs of `own_jit`."""
    token = _ending.set(f"_{ending}")
    try:
        yield
    finally:
        _ending.reset(token)


def own_jit(
    function: Callable[..., PyTree], *static: object, donated: tuple[int, ...] = ()
) -> jax.stages.Wrapped:
    """`function` after its `static` arguments, in a jit whose programs go when it does."""

    def alone(*args: PyTree) -> PyTree:
        return function(*static, *args)

    alone.__name__ = alone.__qualname__ = function.__name__ + _ending.get()
    return jax.jit(alone, donate_argnums=donated)


def bounded_jit(function: F) -> F:
    """`jax.jit` that keeps the programs of the last few kinds of task, and not of thousands."""

    @remembered(PROGRAMS)
    def jitted(structure: object) -> jax.stages.Wrapped:
        return own_jit(function)

    @functools.wraps(function)
    def call(task: PyTree, *args: PyTree) -> PyTree:
        return jitted(jax.tree.structure(task))(task, *args)

    return cast(F, call)
