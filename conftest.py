"""Most of the tests' time is compiling, so most of this file is about doing less of that."""

import gc
import os
from pathlib import Path

import jax
import pytest

import jaxevo as je
from tests.helpers import LAYOUTS, compiled_so_far, unoptimised

# Splitting a program for parallel compiling only costs time when every core has a test.
os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1 " + os.getenv("XLA_FLAGS", "")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(1_000_000)  # tracing makes many objects, and the caches keep them

# Folders and files of short searches and single operators. The docstring examples are short too.
# Pinned searches, and whole algorithms against plain versions, must compile as they do for users.
QUICK = {"engine", "ops", "studies", "test_box", "test_cli", "test_problems", "test_random"}


# `Relay` holds the first two, and the others share the code of `FamilyCompetition` or `PGPE`.
WITHIN_OTHERS = {"Portfolio", "SQP", "G3", "MGG", "OpenES"}
# Of the costly promises, an algorithm takes one in so many, and the default three times as many.
ONE_IN = 8
_LISTED = (Path(__file__).parent / "tests" / "only_thorough.txt").read_text().splitlines()
ONLY_THOROUGH = [line for line in _LISTED if not line.startswith("#")]


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every case in both layouts")


def is_left_out(item, cases):
    """Without `--thorough`, an `alternating` test takes its cases in one layout and the other by
    turns. Tests that give the mark the same name agree on the layout, and so share programs."""
    if any(part in item.name for part in ONLY_THOROUGH):
        return True
    if item.path.stem == "test_promises" and item.callspec.params["kind"] in WITHIN_OTHERS:
        return (
            item.callspec.params.get("layout") == "side_by_side" or "alternating" in item.keywords
        )
    if not (mark := item.get_closest_marker("alternating")):
        return item.get_closest_marker("thorough") is not None
    name, params = mark.args[0] if mark.args else item.originalname, item.callspec.params
    case = params.get("kind") or item.callspec.id.replace(params["layout"], "")
    number = cases.setdefault(name, {}).setdefault(case, len(cases[name]))
    if item.path.stem != "test_promises":
        return params["layout"] != LAYOUTS[(number + len(name)) % 2]
    rounds, rest = divmod(number + list(cases).index(name), ONE_IN)
    is_due = rest < (3 if case == "Relay" else 1)
    return not is_due or params["layout"] != LAYOUTS[(rounds + rest) % 2]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that share programs go to one worker: those of a file, or of an algorithm."""
    if not config.getoption("--thorough"):
        cases = {}
        left_out = {item for item in items if is_left_out(item, cases)}
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            group = item.path.parent.name
        elif item.path.stem == "test_promises":
            group = item.callspec.params["kind"]
        else:
            group = item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(params=LAYOUTS)
def layout(request):
    """Runs a test in each layout."""
    with je.layout(request.param):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def quick_compile():
    with unoptimised():
        yield


@pytest.fixture(autouse=True)
def _compile_quickly_where_it_pays(request):
    place = {request.path.parent.name, request.path.stem}
    if place & QUICK or isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("quick_compile")


_freed_at = [0]


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    if compiled_so_far() > _freed_at[0] + 1000:
        jax.clear_caches()
        _freed_at[0] = compiled_so_far()
