"""The settings of a search as text. `identity.py` knows what text cannot say."""

import hashlib
import numbers
import re

import jax

from jaxevo._core.settings import changed_settings
from jaxevo.engine.plan.request import Request
from jaxevo.engine.plan.setup import Setup
from jaxevo.engine.plan.starts import PerRunPoints
from jaxevo.engine.run.host.marks import Host
from jaxevo.engine.run.task import Task
from jaxevo.engine.storage.trees import as_numpy, plain
from jaxevo.random import key_number
from jaxevo.spaces.options import picks_in
from jaxevo.types import Args, Objective, PyTree

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def data_digest(tree: PyTree) -> str:
    """A hash of the numbers and strings in `tree`. Other objects count by their type."""
    digest, leaves = hashlib.sha256(), jax.tree.leaves(tree)
    for leaf in leaves:
        is_data = isinstance(leaf, numbers.Number | str | bytes) or hasattr(leaf, "__array__")
        array = as_numpy(leaf if is_data else type(leaf).__name__)
        is_plain = array.dtype != object
        data = array.tobytes() if is_plain else _ADDRESS.sub("", repr(array.tolist())).encode()
        digest.update(str(array.shape).encode() + data)
    return f"data {digest.hexdigest()[:12]}" if leaves else "none"


def _identity(function: Objective | None) -> str:
    """A host function's name is cheap to compare, and its values are not."""
    if not isinstance(function, Host):
        return "none" if function is None else "a JAX function"
    inner = getattr(function.fun, "func", function.fun)
    return f"host({getattr(inner, '__name__', type(inner).__name__)})"


def fingerprint_of(
    setup: Setup,
    task: Task,
    runs: range | None,
    fun: Objective | None = None,
    constraints: Objective | None = None,
    args: Args = (),
    run_args: Args = (),
) -> dict[str, str]:
    """Saved files hold this text, so neither a name nor the form of a value may change."""
    algorithm, space = setup.algorithm, setup.space
    own = {} if algorithm is None else changed_settings(algorithm)
    settings = {
        "key": key_number(task.key),
        "runs": runs,
        "max_evals": setup.max_evals,
        "target": setup.target,
        "history": setup.history,
        "maximize": setup.maximize,
        "dtype": space.dtype,
        "space": f"{type(space).__name__} of {space.size}",
        "bounds": data_digest((task.space, space._form)),
        "x0": data_digest(setup.x0 if task.x0 is None or not picks_in(task.point) else task.x0),
        "args": data_digest(args),
        "run_args": data_digest(run_args),
        "fun": _identity(fun),
        "constraints": _identity(constraints),
        "algorithm": "the default" if algorithm is None else type(algorithm).__name__,
        **{f"algorithm.{name}": value for name, value in own.items()},
    }
    if setup.equality_tolerance != Setup.equality_tolerance:
        settings["equality_tolerance"] = setup.equality_tolerance
    if (stall := setup.stall) is not None:
        settings["stop"] = f"stall_evals={stall.evals}, tolerance={stall.tolerance}"
    if setup.noise is not None:
        settings["noise"] = setup.noise.value
    if setup.keep_points:
        settings["keep_points"] = True
    if isinstance(setup.x0, PerRunPoints):
        settings["x0"] = f"{data_digest(setup.x0)} for each run"
    return {name: str(value) for name, value in settings.items()}


def fingerprint(request: Request) -> dict[str, str]:
    runs = request.runs if request.has_run_axis else None
    problem = request.fun, request.constraints, request.args, request.run_args
    found = fingerprint_of(request.setup, request.task, runs, *problem)
    if request.equalities is not None:
        found["equalities"] = _identity(request.equalities)
    if request.setup.has_aux:
        kinds = jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", plain(request.outputs.aux))
        found["has_aux"] = "True" if request.host else f"True, for {kinds}"
    if limits := request.outputs.limits:
        found["Constrained"] = ", ".join(f"{part.size} {name}" for name, part in limits.items())
    return found


def settings_to_save(request: Request) -> dict[str, str]:
    """Without a host function's data, which it may change as it runs; `identity.py` has that."""
    found = fingerprint(request)
    on_host = ("args", "run_args") if request.host else ()
    return found | {name: "some" for name in on_host if found[name] != "none"}
