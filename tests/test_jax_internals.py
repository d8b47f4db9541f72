"""One module knows JAX's insides, and no search leans on what JAX is about to change."""

import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo._core import jax_internals
from jaxevo._core.jax_internals import bare
from jaxevo.fast.packing import Packed
from jaxevo.fast.programs import cost_varies

PACKAGE = Path(je.__file__).parent
INSIDES = r"jax\.(_src|core|experimental|extend|interpreters|config\.jax_|__version_info__)"


def test_no_other_module_names_them():
    naming = [path.name for path in PACKAGE.rglob("*.py") if re.search(INSIDES, path.read_text())]
    assert naming == ["jax_internals.py"]


def fun(x):
    squares = jax.lax.scan(lambda total, each: (total + each**2, None), 0.0, x)[0]
    return jnp.sum(jax.nn.relu(jnp.sort(x))) + squares


def search(entry=je.minimize, fun=fun):
    return entry(fun, je.Box(-1, 1, shape=3), key=0, max_evals=99, algorithm=je.GA(population=7))


@pytest.mark.skipif(jax_internals.VERSION < (0, 12), reason="a Jaxpr has no such name there")
def test_no_search_uses_the_name_that_is_marked_for_deletion(layout, monkeypatch, quick_compile):
    callers = set()

    def jaxpr(self):
        callers.add(sys._getframe(1).f_globals["__name__"].partition(".")[0])
        return self

    monkeypatch.setattr(jax_internals.Jaxpr, "jaxpr", property(jaxpr), raising=False)
    search(), jax.jit(search).lower(), jax.eval_shape(lambda: search(je.argmin))
    je.fast.why_not_one_kernel(search)
    assert "jaxevo" not in callers


@pytest.mark.parametrize("switch", jax_internals.coming_switches(), ids=lambda each: each.name)
def test_a_coming_form_of_scan_or_custom_jvp_changes_nothing(switch, quick_compile):
    usual = search()
    with switch(True):
        assert search().fun == usual.fun
        assert jax.jit(search)().fun == pytest.approx(usual.fun)
        assert je.fast.why_not_one_kernel(lambda: search(fun=lambda x: jax.nn.relu(x[0]))) == []


def test_float64_is_packed_without_a_view_as_integers(x64):
    tree = {"a": np.array([-0.0, np.nan, 1e-310]), "b": np.float64(1 / 3)}
    there_and_back = jax.jit(lambda tree: Packed.of(tree, 9).opened())
    assert "bitcast" not in str(jax.make_jaxpr(there_and_back)(tree))
    assert np.asarray(there_and_back(tree)["a"]).tobytes() == tree["a"].tobytes()


def test_the_loop_in_a_custom_root_is_seen():
    def solve(f, y):
        return jax.lax.while_loop(lambda y: abs(f(y)) > 1e-3, lambda y: y - f(y) / 2, y)

    def root(a):
        return jax.lax.custom_root(lambda y: y - a, 0.0, solve, lambda g, y: y / g(1.0))

    assert cost_varies(bare(jax.make_jaxpr(root)(1.0)))
