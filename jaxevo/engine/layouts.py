"""How a tile of runs is laid over the hardware."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxevo._xla import put_row, take
from jaxevo.engine.loop import Wrap, as_is, in_kernels


@dataclasses.dataclass(frozen=True)
class InTurn:
    """For CPUs: a thread per core, each taking its tile's runs one after another.

    A run then stays in the cache, takes only the branches it needs, stops exactly when it is
    done, and is the same machine code whatever the number of runs.
    """

    device: Any
    sized_by_runs = False

    @property
    def workers(self) -> int:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1

    def slots(self, runs: int, run_bytes: int) -> int:
        """The runs in a tile. One program serves any number of runs."""
        return max(1, min(16, 2**22 // run_bytes))

    def share(self, tree: Any) -> Any:
        return jax.device_put(tree, self.device)

    def map(self, function: Callable[..., Any], shared: Any, tile: Any, count: Array) -> Any:
        """`function(wrap, shared, item)` for the first `count` items of `tile`, then zeros."""
        return in_kernels(functools.partial(_in_turn, function))(shared, tile, count)


def _in_turn(function: Callable[..., Any], wrap: Wrap, shared: Any, tile: Any, count: Array) -> Any:
    function, slots = jax.jit(functools.partial(function, wrap)), len(jax.tree.leaves(tile)[0])

    def result(slot: Array) -> Any:
        return function(shared, take(tile, slot))

    def fill(slot: Array, out: Any) -> Any:
        return put_row(out, slot, result(slot))

    shapes = jax.eval_shape(result, count)
    empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, fill, empty)


@dataclasses.dataclass(frozen=True)
class SideBySide:
    """For accelerators: one wide batch, sharded over devices that never wait on each other."""

    devices: tuple[Any, ...]
    sized_by_runs = True
    workers = 1

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("runs",))

    def slots(self, runs: int, run_bytes: int) -> int:
        """All runs, or equal tiles that keep each device's state under 256 MB."""
        most = len(self.devices) * max(1, 2**28 // run_bytes)
        return len(self.devices) * math.ceil(runs / math.ceil(runs / most) / len(self.devices))

    def share(self, tree: Any) -> Any:
        return jax.device_put(tree, NamedSharding(self._mesh, PartitionSpec()))

    def map(self, function: Callable[..., Any], shared: Any, tile: Any, count: Array) -> Any:
        """`function(wrap, shared, item)` for every item of `tile`."""
        by_run = PartitionSpec("runs")
        return jax.shard_map(
            jax.vmap(functools.partial(function, as_is), (None, 0)),
            mesh=self._mesh,
            in_specs=(PartitionSpec(), by_run),
            out_specs=by_run,
            check_vma=False,
        )(shared, tile)


Layout = InTurn | SideBySide


def choose_layout() -> Layout:
    """The layout for JAX's default device, or for all local ones if none was singled out."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    is_device = isinstance(chosen, jax.Device)
    devices = (chosen,) if is_device else tuple(jax.local_devices(backend=chosen))
    return InTurn(devices[0]) if devices[0].platform == "cpu" else SideBySide(devices)
