"""Compiling for a GPU that is not there."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

MEMORY = 79 * 2**30
_H100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 3_352_000_000_000,
    "cuda_compute_capability": "{ major: 9 }",
}


def compile_for_h100(function: Callable[[jax.Array], Any]) -> Any:
    """`function` of a uint32 seed, compiled."""
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = (
        f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "H100" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 9 }"
    )
    jax.devices()
    gpus = topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1")
    mesh = jax.sharding.Mesh(np.array(gpus.devices), ("gpu",))
    there = jax.NamedSharding(mesh, jax.P())
    return jax.jit(function).lower(jax.ShapeDtypeStruct((), np.uint32, sharding=there)).compile()
