"""Most of the tests' time is compiling, so most of this file is about doing less of that."""

import gc
import os

import hypothesis
import jax
import pytest

import jaxevo as je
from jaxevo.fast import persistent
from tests.helpers import LAYOUTS, compiled_so_far, unoptimised
from tests.selection import Selection

# Splitting a program for parallel compiling only costs time when every core has a test.
os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1 " + os.getenv("XLA_FLAGS", "")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(1_000_000)  # tracing makes many objects, and the caches keep them

# Folders and files of short searches and single operators. The docstring examples are short too.
# Pinned searches, and whole algorithms against plain versions, must compile as they do for users.
QUICK = {"engine", "ops", "studies", "test_box", "test_cli", "test_problems", "test_random"}
QUICK |= {"test_wrappers", "test_choices", "test_permutations", "test_two_readings"}


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every case in both layouts")
    parser.addoption("--other-half", action="store_true", help="the cases that are usually left")


def pytest_configure(config):
    """Programs are kept in pytest's cache for the next run; `--cache-clear` empties it."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("programs")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # Tests patch the package, which its own entries in that cache could not know.
    persistent._cache = lambda: None
    # A failure must replay, so the examples are the same each time and none are remembered.
    hypothesis.settings.register_profile(
        "jaxevo",
        max_examples=400 if config.getoption("--thorough") else 40,
        derandomize=True,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    hypothesis.settings.load_profile("jaxevo")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that share programs go to one worker: those of a file, or of an algorithm."""
    if not config.getoption("--thorough"):
        selection = Selection(half=int(config.getoption("--other-half")))
        left_out = {item for item in items if not selection.takes(item)}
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
