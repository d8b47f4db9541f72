"""Independent items inside a compiled program, on every core of a CPU.

XLA takes the turns of a loop one after another. So the program calls back into Python, where
threads share out the items and hand them, a tile at a time, to a program of our own. That runs
on a device apart: the callback may hold a thread of the usual one, and would then wait for itself.
"""

import _thread
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.arrays import is_key, key_as_data
from jaxevo._core.context import own_settings
from jaxevo._core.futures import in_background
from jaxevo._core.jax_internals import (
    ClosedJaxpr,
    JaxprEqn,
    ProgramCall,
    ShapedArray,
    bare,
    buffer_callback,
    cpu_apart,
    eval_context,
    is_for_one_cpu_here,
    is_x64,
    jaxpr_as_fun,
    mlir,
)
from jaxevo.fast.cache import PROGRAMS, remembered
from jaxevo.fast.programs import closed, equations, has_callback
from jaxevo.types import PyTree

T = TypeVar("T")

_LEAST_ITEMS = 4  # the call into Python takes as long as a few of the shortest searches
_MOST_SLOTS, _TILE_BYTES = 64, 2**22


class _Axis(NamedTuple):
    """Of one `vmap`."""

    size: int
    is_in: tuple[bool, ...]  # for each input


@dataclasses.dataclass(frozen=True)
class _Items:
    """A program for one item, and the axes along which there are many, the outermost first."""

    one: ClosedJaxpr = dataclasses.field(repr=False)
    axes: tuple[_Axis, ...]
    cores: Callable[[], int]
    x64: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    def outputs(self, *shape: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((*shape, *a.shape), a.dtype) for a in self.one.out_avals]

    @property
    def slots(self) -> int:
        """Of a tile."""
        each = sum(math.prod(a.shape) * a.dtype.itemsize for a in self.outputs())
        return max(1, min(_MOST_SLOTS, _TILE_BYTES // max(each, 1)))


def item_by_item(function: Callable[..., T], *args: PyTree, cores: Callable[[], int]) -> T:
    """`function(*args)`, for which `vmap` is a loop. Each item gets the bits of a lone call.

    On one CPU device, threads share the loop. The result must not be differentiated.
    """
    call, flat, _ = closed(function, *args)
    kinds = [jax.random.key_impl(a) if is_key(a) else None for a in flat]

    def of_plain_arrays(flat: list[Array]) -> T:
        pairs = zip(flat, kinds, strict=True)
        return call([a if k is None else jax.random.wrap_key_data(a, impl=k) for a, k in pairs])

    flat = list(map(key_as_data, flat))
    one, shapes = jax.make_jaxpr(of_plain_arrays, return_shape=True)(flat)
    found = _batchable(_Items(one, (), cores, is_x64()), flat)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _batchable(items: _Items, flat: list[Array]) -> list[Array]:
    @jax.custom_batching.custom_vmap
    def call(flat: list[Array]) -> list[Array]:
        if not _suit_threads(items):
            return _in_loops(items, *flat)
        return _on_threads.bind(*flat, body=items.one, items=items)

    @call.def_vmap
    def with_another_axis(size: int, is_in: PyTree, flat: list[Array]) -> PyTree:
        axes = _Axis(size, tuple(is_in[0])), *items.axes
        found = _batchable(dataclasses.replace(items, axes=axes), flat)
        return found, [True] * len(found)

    return call(flat)


def shares_out(equation: JaxprEqn) -> bool:
    return equation.primitive is _on_threads


def _suit_threads(items: _Items) -> bool:
    """The user's own callbacks expect one thread, and NumPy must be able to view every array."""
    if not all(isinstance(size, int) for size in items.shape):
        return False
    kinds, jaxpr = (*items.one.in_avals, *items.one.out_avals), bare(items.one)
    return (
        math.prod(items.shape) >= _LEAST_ITEMS
        and not (jaxpr.effects or has_callback(jaxpr))
        and not any(map(shares_out, equations(jaxpr)))
        and all(getattr(a.dtype, "kind", "V") in "biufc" and a.sharding.mesh.empty for a in kinds)
    )


def _in_loops(items: _Items, *flat: Array) -> list[Array]:
    if not items.axes:
        return jaxpr_as_fun(items.one)(*flat)
    is_in, inner = items.axes[0].is_in, dataclasses.replace(items, axes=items.axes[1:])

    def of_rows(rows: list[Array | None]) -> list[Array]:
        own = (whole if row is None else row for row, whole in zip(rows, flat, strict=True))
        return _in_loops(inner, *own)

    return lax.map(of_rows, [a if has else None for a, has in zip(flat, is_in, strict=True)])


def _tile(items: _Items, flat: list[Array], ends: Array) -> list[Array]:
    """The items between the two `ends`, in the order of a flat array, and then zeros."""

    def fill(number: Array, found: list[Array]) -> list[Array]:
        own = flat
        for axis, place in zip(items.axes, jnp.unravel_index(number, items.shape), strict=True):
            pairs = zip(own, axis.is_in, strict=True)
            own = [lax.dynamic_index_in_dim(a, place, 0, False) if has else a for a, has in pairs]
        put = functools.partial(lax.dynamic_update_index_in_dim, index=number - ends[0], axis=0)
        return list(map(put, found, jaxpr_as_fun(items.one)(*own)))

    room = [jnp.zeros(a.shape, a.dtype) for a in items.outputs(items.slots)]
    return lax.fori_loop(ends[0], ends[1], fill, room)


@remembered(PROGRAMS)
def _tile_program(items: _Items, *inputs: jax.ShapeDtypeStruct) -> Future[jax.stages.Compiled]:
    """It compiles while the user's program does."""

    def tile_of_items(flat: list[Array], ends: Array) -> list[Array]:
        return _tile(items, flat, ends)

    with eval_context(), own_settings(), jax.enable_x64(items.x64):
        ends = jax.device_put(np.zeros(2, np.int32), cpu_apart())
        lowered = jax.jit(tile_of_items).lower(list(inputs), ends)
    return in_background(lowered.compile)


def _tiles(count: int, slots: int, threads: int) -> Iterator[tuple[int, int]]:
    """They shrink towards the end, so that all threads finish together."""
    first = 0
    while first < count:
        last = first + min(slots, math.ceil((count - first) / (2 * threads)))
        yield first, last
        first = last


def _share_out(
    items: _Items, program: Future[jax.stages.Compiled], outputs: PyTree, inputs: PyTree
) -> None:
    """Fill the `outputs`. Both they and the `inputs` are buffers of the user's program."""
    count = math.prod(items.shape)
    threads, lock = min(items.cores(), count), threading.Lock()
    tiles, flat = _tiles(count, items.slots, threads), list(map(np.asarray, inputs))
    pairs = zip(outputs, items.outputs(count), strict=True)
    wholes = [np.asarray(buffer).reshape(kind.shape) for buffer, kind in pairs]

    def next_tile() -> tuple[int, int] | None:
        with lock:
            return next(tiles, None)

    def work() -> None:
        with own_settings(), jax.enable_x64(items.x64):
            held = [jax.device_put(a, cpu_apart()) if a.nbytes >= 2**14 else a for a in flat]
            for first, last in iter(next_tile, None):
                found = program.result()(held, np.array([first, last], np.int32))
                for whole, part in zip(wholes, found, strict=True):
                    whole[first:last] = np.asarray(part)[: last - first]

    _finish([in_background(work) for _ in range(threads)])


def _finish(workers: Sequence[Future[None]]) -> None:
    """Ctrl-C takes effect afterwards, since XLA would make an error of its own of it."""
    was_interrupted = False
    while not all(each.done() for each in workers):
        try:
            wait(workers)
        except KeyboardInterrupt:
            was_interrupted = True
    for each in workers:
        each.result()
    if was_interrupted:
        _thread.start_new_thread(_thread.interrupt_main, ())


def _lowered(
    context: mlir.LoweringRuleContext, *operands: PyTree, body: ClosedJaxpr, items: _Items
) -> PyTree:
    def by_callback(*flat: Array) -> list[Array]:
        program = _tile_program(items, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in flat))
        return buffer_callback(
            lambda _, outputs, inputs: _share_out(items, program, outputs, inputs),
            items.outputs(*items.shape),
        )(flat)

    route = by_callback if is_for_one_cpu_here(context) else functools.partial(_in_loops, items)
    return mlir.lower_fun(route)(context, *operands)


def _kinds(*flat: PyTree, body: ClosedJaxpr, items: _Items) -> list[PyTree]:
    return [ShapedArray((*items.shape, *a.shape), a.dtype) for a in body.out_avals]


# Whether the program is for one device, and for this process, is known only when it is lowered.
# Its `body` is there for those who read programs.
_on_threads = ProgramCall("on_threads")
_on_threads.def_abstract_eval(_kinds)
_on_threads.def_impl(lambda *flat, body, items: _in_loops(items, *flat))
mlir.register_lowering(_on_threads, _lowered)
