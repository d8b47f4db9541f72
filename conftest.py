import jax
import pytest

from tests.helpers import unoptimised

# Files of short searches, whose time is nearly all compiling. So are the docstring examples.
QUICK = {f"test_{name}.py" for name in ("argmin", "cli", "gradients", "host", "spaces", "studies")}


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
    if request.path.name in QUICK or isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("quick_compile")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs(request):
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    if request.path.name.startswith("test_"):
        jax.clear_caches()
