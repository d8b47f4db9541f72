"""The settings of a search as text, to tell whether two calls are the same."""

import hashlib
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevo._settings import changed_settings
from jaxevo.engine.evaluate import values_of
from jaxevo.engine.host import Host
from jaxevo.engine.result import rows_of
from jaxevo.engine.structure import as_numpy
from jaxevo.engine.task import Task, run_numbers
from jaxevo.random import key_number


def _digest(tree: Any) -> str:
    """A hash of the numbers and strings in `tree`. Other objects count by their type."""
    digest, leaves = hashlib.sha256(), jax.tree.leaves(tree)
    for leaf in leaves:
        is_data = isinstance(leaf, numbers.Number | str | bytes) or hasattr(leaf, "__array__")
        array = as_numpy(leaf if is_data else type(leaf).__name__)
        data = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        digest.update(str(array.shape).encode() + data)
    return f"data {digest.hexdigest()[:12]}" if leaves else "none"


def _identity(function: Any) -> str:
    """A JAX function is known by its `sample_values`, and a host one only by its name."""
    if not isinstance(function, Host):
        return "none" if function is None else "a JAX function"
    inner = getattr(function.fun, "func", function.fun)
    return f"host({getattr(inner, '__name__', type(inner).__name__)})"


def fingerprint(given: dict[str, Any], task: Task, run_args: Any = ()) -> dict[str, Any]:
    algorithm, space = given["algorithm"], given["space"]
    settings = {
        "key": key_number(task.key),
        "runs": None if given["runs"] is None else run_numbers(given["runs"]),
        "max_evals": int(task.max_evals),
        "target": None if given["target"] is None else float(given["target"]),
        "history": len(task.marks),
        "maximize": task.maximize,
        "dtype": space.dtype,
        "space": f"{type(space).__name__} of {space.size}",
        "bounds": _digest((task.space, space._form)),
        "x0": _digest(given["x0"]),
        "args": _digest(given.get("args")),
        "run_args": _digest(run_args),
        "fun": _identity(given.get("fun")),
        "constraints": _identity(given.get("constraints")),
        "algorithm": "the default" if algorithm is None else type(algorithm).__name__,
        **(
            {}
            if algorithm is None
            else {f"algorithm.{k}": v for k, v in changed_settings(algorithm).items()}
        ),
    }
    return {name: str(value) for name, value in settings.items()}


@jax.jit
def _sample(task: Task, run_args: Any) -> Any:
    return values_of(task, run_args, task.space.genes.sample(0, 8), jnp.ones(8, bool))


def sample_values(task: Task, run_args: Any) -> dict[str, np.ndarray]:
    """The first run's values at eight fixed points. They outlast renaming, but not a change."""
    fun, violation = jax.device_get(_sample(task, rows_of(run_args, 0)))
    return {"objective": fun} | ({} if violation is None else {"set of constraints": violation})
