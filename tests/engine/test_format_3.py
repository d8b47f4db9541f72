"""Files of format 3 open whole, go on, and still know their problem."""

import functools
import json
import shutil
import zipfile
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxevo as je
from jaxevo.engine.storage import archive
from tests import saved_searches_3 as saved
from tests.helpers import assert_resumes_saved, assert_same_bits, interrupted

FOLDER = Path(__file__).parents[1] / "format_3"
NAMES = [*saved.SEARCHES, "host", "optimizer"]

# Another version of Python has other bytecode, which counts as an edit.
pytestmark = pytest.mark.filterwarnings("ignore:.*code changed since checkpoint:RuntimeWarning")


def paused(name, folder):
    return shutil.copy(FOLDER / f"{name}.paused.jaxevo", folder)


def unbroken(name):
    return je.load(FOLDER / f"{name}.result.jaxevo")


def states(path):
    """With the best values, since a run that reached its target keeps no state."""
    return archive.read(path)["searches"][0]["state"] | {"fun": je.load(path).fun}


def differing(first, second):
    return [
        path
        for path in first
        if path not in second or first[path].tobytes() != second[path].tobytes()
    ]


def test_every_file_is_of_that_format_and_opens():
    files = [f"{name}.{kind}.jaxevo" for name in NAMES for kind in ("paused", "result")]
    assert sorted(path.name for path in FOLDER.glob("*.jaxevo")) == sorted(files)
    for name in files:
        with zipfile.ZipFile(FOLDER / name) as file:
            assert json.loads(file.read("jaxevo.json"))["format"] == 3
        assert np.all((je.load(FOLDER / name).status == je.Status.RUNNING) == ("paused" in name))


def test_a_result_has_its_points_and_their_values():
    result = unbroken("host")
    assert result.fun == pytest.approx(np.max(np.abs(result.x - 0.5)))
    result = unbroken("optax")
    np.testing.assert_allclose(jax.vmap(saved.of_weights)(result.x), result.fun, rtol=1e-6)
    assert_same_bits(result.history.fun[:, -1], result.fun)
    assert result.history.evals[:, -1].tolist() == result.evals.tolist() == [1200] * 2


@pytest.mark.halved
@pytest.mark.parametrize("name", saved.SEARCHES)
def test_a_paused_search_goes_on_from_its_state(name, tmp_path):
    call, path = saved.SEARCHES[name], paused(name, tmp_path)
    before = je.load(path).evals
    interrupted(functools.partial(call, path), notes=2)
    gained = je.load(path).evals - before
    assert gained.min() >= 0 < gained.max()  # two slices from the start would fall short

    resumed, end = assert_resumes_saved(name, call, tmp_path, FOLDER)
    assert_same_bits(np.asarray(resumed.violation), end.violation)
    # Another processor may round differently, after which a run goes its own way.
    np.testing.assert_allclose(resumed.fun, end.fun, atol=0.3 if name == "noisy" else 0.01)
    call(tmp_path / "afresh.jaxevo")
    last = states(FOLDER / f"{name}.result.jaxevo")
    if not differing(states(tmp_path / "afresh.jaxevo"), last):  # it rounds as it did then
        assert differing(states(path), last) == []


def test_a_host_search_asks_only_for_what_its_step_lacked(tmp_path):
    path, meter = paused("host", tmp_path), saved.Meter()
    assert je.load(path).evals == 19
    resumed = saved.of_host(path, meter)
    assert resumed.evals == 80
    assert meter.calls - (80 - 19) in (0, 1)  # after an edit, a best point is evaluated again
    np.testing.assert_allclose(resumed.x, unbroken("host").x, atol=1e-4)


def test_an_optimizer_keeps_its_answers(tmp_path):
    optimizer, end = (
        saved.optimizer(checkpoint=paused("optimizer", tmp_path)),
        unbroken("optimizer"),
    )
    assert (optimizer.pending.tolist(), optimizer.result.evals) == ([3, 4, 5, 6, 7], 19)
    while not optimizer.done:
        optimizer.ask()
        saved.tell(optimizer, optimizer.pending)
    np.testing.assert_allclose(optimizer.result.x, end.x, atol=1e-4)
    assert optimizer.result.violation == pytest.approx(end.violation, abs=1e-4)


def test_another_problem_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"was made with.*args\[0\]"):
        saved.of_host(paused("host", tmp_path), saved.Meter(), centre=0.6)
    with pytest.raises(ValueError, match=r"was made with.*optimizer"):
        saved.with_optax(paused("optax", tmp_path), optax.adam(0.06))
