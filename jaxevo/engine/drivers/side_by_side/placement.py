"""What the devices of a tile share out: its runs, or each run's population."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxevo.engine.drivers.side_by_side.loop import RUNS
from jaxevo.engine.run.task import Task
from jaxevo.types import PyTree

_DEVICES = "devices"
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec(_DEVICES)


class Placement(NamedTuple):
    mesh: Mesh
    splits_runs: bool

    @classmethod
    def over(cls, devices: tuple[jax.Device, ...], *, splits_runs: bool) -> "Placement":
        return cls(Mesh(np.array(devices), (_DEVICES,)), splits_runs)

    @property
    def parts(self) -> int:
        """Of a tile, which never wait on each other."""
        return self.mesh.size if self.splits_runs else 1

    def put_shared(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree, NamedSharding(self.mesh, _WHOLE))

    def put_by_run(self, tree: PyTree) -> PyTree:
        return jax.device_put(
            tree, NamedSharding(self.mesh, _SPLIT if self.splits_runs else _WHOLE)
        )

    def for_each_run(
        self, function: Callable[..., PyTree], task: Task, shared: PyTree, tile: PyTree
    ) -> PyTree:
        """`function(task, shared, run)` of each run of the `tile`."""
        mapped = jax.vmap(function, (None, None, 0), axis_name=RUNS)
        if self.splits_runs:
            specs = _WHOLE, _WHOLE, _SPLIT
            return jax.shard_map(
                mapped, mesh=self.mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
            )(task, shared, tile)
        # Only the genomes are marked. XLA carries that back to the sampling and on to the update.
        whole, split = (NamedSharding(self.mesh, spec) for spec in (_WHOLE, _SPLIT))
        inputs = dataclasses.replace(task, slots=split), shared, tile
        return lax.with_sharding_constraint(
            mapped(*lax.with_sharding_constraint(inputs, whole)), whole
        )
