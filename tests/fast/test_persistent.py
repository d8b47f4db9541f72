"""Programs that a later process takes from JAX's persistent cache, and the names that find them."""

import functools
import json
import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo._core.jax_internals import Primitive
from jaxevo.engine.api.call import Call
from jaxevo.engine.run.shapes import signature
from jaxevo.fast import persistent
from jaxevo.fast.lasting_names import Nameless, Names
from tests.helpers import python

SEARCHES = """
import json, os, jax, jax.numpy as jnp, jaxevo as je
je.fast.persistent._WORTH_A_FILE, je.fast.persistent._BEFORE_IMPORT, lowered = 0, 1e99, []
note = lambda event, *_, **more: "to_mlir" in event and lowered.append(more["fun_name"])
jax.monitoring.register_event_duration_secs_listener(note)
shift, found = float(os.environ["SHIFT"]), []
fun = lambda x: jnp.sum(jnp.linalg.solve(jnp.diag(2 + x), x - shift) ** 2)  # which calls LAPACK
call = dict(key=0, max_evals=300, runs=2, history=0)
for layout, own in [("in_turn", fun), ("side_by_side", fun), ("in_turn", je.host(lambda x: x @ x))]:
    with je.layout(layout):
        found += [je.minimize(own, je.Box(-1, 1, shape=2), algorithm=je.PSO(), **call).x.tolist()]
    if shift != 0.25:
        break
print(json.dumps([found, [name for name in lowered if "_nothing" not in name]]))
"""


def test_a_later_process_lowers_nothing_unless_the_problem_or_the_file_has_changed(tmp_path):
    def search(shift=0.25):
        settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "SHIFT": str(shift)}
        settings |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        return json.loads(python(SEARCHES, JAX_DISABLE_MOST_OPTIMIZATIONS="1", **settings))

    first, lowered = search()
    assert len(lowered) >= 6
    assert search() == [first, []]
    (moved,), lowered = search(-0.5)
    assert len(lowered) == 2
    np.testing.assert_allclose(moved, -0.5, atol=0.1)
    for file in tmp_path.glob("jaxevo-*"):
        file.write_bytes(file.read_bytes()[:-9])
    again, lowered = search(-0.5)
    assert (again, len(lowered)) == ([moved], 2)
    assert search(-0.5) == [[moved], []]


def name_of(fun, space=None, **more):
    space = space or je.Box(0, 1, shape=2)
    task = Call(fun, space, key=0, max_evals=99, **more).request(maximize=False).task
    return Names().of(signature(task))


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return lambda x: jnp.sum(function(x))


def test_searches_that_compute_otherwise_have_other_names():
    table = np.arange(40.0, dtype=np.float32)
    edited = np.where(table == 20, np.nextafter(table, 99), table)
    plain_sbx = functools.partial(je.ops.sbx, mode="plain")
    cases = [
        lambda: name_of(lambda x: jnp.sum(x)),
        lambda: name_of(lambda x: jnp.sum(x + 1e-7)),
        lambda: name_of(lambda x: jnp.sum(x + 1.000001e-7)),
        lambda: name_of(lambda x: jnp.sum(x[0] * table)),
        lambda: name_of(lambda x: jnp.sum(x[0] * edited)),
        lambda: name_of(lambda x: jax.lax.fori_loop(0, 3, lambda _, a: a * x[1], x[0])),
        lambda: name_of(lambda x: jax.lax.fori_loop(0, 4, lambda _, a: a * x[1], x[0])),
        lambda: name_of(lambda x: jnp.interp(x[0], table, table)),
        lambda: name_of(with_slope(1.0)),
        lambda: name_of(with_slope(2.0)),
        lambda: name_of(jnp.sum, constraints=lambda x: x),
        lambda: name_of(jnp.sum, equalities=lambda x: x),
        lambda: name_of(jnp.sum, algorithm=je.GA(population=10)),
        lambda: name_of(jnp.sum, algorithm=je.GA(population=10, crossover=plain_sbx)),
        lambda: name_of(lambda x: x["a"], je.Box({"a": 0, "b": 0}, 1)),
        lambda: name_of(lambda x: x["a"], je.Box({"a": 0, "c": 0}, 1)),
        lambda: name_of(lambda x: jnp.sum(jax.nn.relu(jnp.sort(x)) * jax.random.normal(KEY, 2))),
    ]
    names = [case() for case in cases]
    assert len(set(names)) == len(cases)
    assert [case() for case in cases] == names


def test_options_that_differ_only_in_identity_have_no_name():
    space = je.Mixed([je.Choice([range(3), range(4)]) for _ in range(2)])
    with pytest.raises(Nameless):
        Names().of(jax.tree.structure(space))


def test_a_package_that_changed_since_its_import_is_not_vouched_for(monkeypatch, tmp_path):
    (file := tmp_path / "part.py").touch()
    monkeypatch.setattr(persistent, "_files", lambda: [file])
    monkeypatch.setattr(persistent, "_BEFORE_IMPORT", file.stat().st_ctime + 0.01)
    assert persistent._is_as_imported()
    time.sleep(0.05)
    file.write_text("edited")
    os.utime(file, (0, 0))
    assert not persistent._is_as_imported()


KEY = jax.random.key(0)
OWN = Primitive("own")
OWN.def_abstract_eval(lambda x: x)


@pytest.mark.parametrize(
    "call",
    [
        {"fun": lambda x: OWN.bind(x[0])},
        {"fun": lambda x: jax.pure_callback(np.sum, x[0], x)},
        {"fun": lambda x: jax.ffi.ffi_call("own", x[0])(x, table=np.ones(2000))},
        {"fun": lambda x: jax.debug.print("{}", x) or x[0]},
        {"fun": jnp.sum, "algorithm": je.GA(population=10, mutation=lambda key, x, *_: x)},
    ],
)
def test_the_users_own_code_has_no_lasting_name(call):
    with pytest.raises(Nameless):
        name_of(**call)
