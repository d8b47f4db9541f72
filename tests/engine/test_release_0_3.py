"""The files of release 0.3 open whole, and go on."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxevo as je
from jaxevo.engine.storage import archive
from tests import saved_searches_0_3 as saved
from tests.helpers import assert_resumes_saved, assert_same_bits

FOLDER = Path(__file__).parents[1] / "format_3" / "0.3"

# Another version of Python has other bytecode, which counts as an edit.
pytestmark = pytest.mark.filterwarnings("ignore:.*code changed since checkpoint:RuntimeWarning")


def test_every_file_is_of_that_release_and_opens():
    names = [*saved.SEARCHES, "study"]
    files = [FOLDER / f"{name}.{kind}.jaxevo" for name in names for kind in ("paused", "result")]
    assert sorted(FOLDER.iterdir()) == sorted(files)
    for path in files:
        assert archive.read(path)["environment"]["jaxevo"] == "0.3.0"
        if not path.name.startswith("study"):
            assert np.any(je.load(path).status == je.Status.RUNNING) == ("paused" in path.name)


def test_a_fit_has_its_errors():
    fit = je.load(FOLDER / "fit.result.jaxevo")
    x, covariance = curve_fit(
        lambda t, a, b, c: a * np.exp(-b * t) + c, saved.TIMES, saved.MEASURED
    )
    np.testing.assert_allclose(fit.x, [x, x], rtol=0.01)
    np.testing.assert_allclose(fit.covariance, [covariance] * 2, rtol=0.03)
    np.testing.assert_allclose(fit.x_error, [np.sqrt(np.diag(covariance))] * 2, rtol=0.02)


def test_a_result_has_its_aux_and_every_point():
    result = je.load(FOLDER / "outputs.result.jaxevo")
    points = result.points
    assert_same_bits(result.aux, {"twice": 2 * result.x})
    assert points.x.shape == (2, 400, 3)
    np.testing.assert_allclose(points.fun, jax.vmap(jax.vmap(saved.one))(points.x), rtol=1e-6)
    np.testing.assert_allclose(points.violation, np.maximum(1 - points.x[..., 0], 0), rtol=1e-6)


@pytest.mark.halved
@pytest.mark.parametrize("name", saved.SEARCHES)
def test_a_paused_search_resumes(name, tmp_path):
    resumed, unbroken = assert_resumes_saved(name, saved.SEARCHES[name], tmp_path, FOLDER)
    # Another processor may round differently, after which a run goes its own way.
    np.testing.assert_allclose(resumed.history.fun[:, -1], unbroken.history.fun[:, -1], atol=0.3)
    assert_same_bits(np.asarray(resumed.violation), unbroken.violation)


def test_a_study_keeps_its_finished_cell_and_ends_the_other(tmp_path):
    path = shutil.copy(FOLDER / "study.paused.jaxevo", tmp_path)
    (first,), unbroken = je.load(path).cells, je.load(FOLDER / "study.result.jaxevo")
    resumed = saved.study(path)
    assert_same_bits(resumed.cells[0].result, first.result)
    np.testing.assert_allclose(resumed.cells[1].result.fun, unbroken.cells[1].result.fun, atol=0.01)
