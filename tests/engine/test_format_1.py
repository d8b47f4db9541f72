"""Every algorithm's files from the first release open whole, and go on."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxevo as je
from tests import saved_searches
from tests.helpers import assert_same_bits, thorough

FOLDER = Path(__file__).parents[1] / "format_1" / "algorithms"
BUDGET = saved_searches.CALL["max_evals"]


def names(kind):
    return sorted(path.name.split(".")[0] for path in FOLDER.glob(f"*.{kind}.jaxevo"))


def assert_went_on(name, paused, resumed):
    """What was saved is kept to the bit, and the rest of the budget is spent as well as it was."""
    assert np.all(paused.status == je.Status.RUNNING)
    reached = paused.history.evals > 0
    assert_same_bits(np.asarray(resumed.history.fun)[reached], paused.history.fun[reached])
    assert np.all(resumed.evals == BUDGET)
    np.testing.assert_allclose(saved_searches.objective(name)(resumed.x), resumed.fun, rtol=1e-6)
    assert np.all(np.diff(resumed.history.fun, axis=paused.status.ndim) <= 0)
    assert resumed.algorithm == paused.algorithm  # though the default has since changed


def test_every_released_algorithm_has_its_files():
    assert names("paused") == names("result") == sorted(saved_searches.ALGORITHMS)
    assert len(names("optimizer")) == 18


# These hold no part of a state that another does not.
ALIKE = {"CHC", "CMAES", "FamilyCompetition", "MGG", "NSGA2", "Portfolio"}


@pytest.mark.parametrize(
    "name", [*sorted(saved_searches.ALGORITHMS.keys() - ALIKE), *thorough(*sorted(ALIKE))]
)
def test_a_result_opens_and_a_paused_search_resumes(name, tmp_path):
    unbroken = je.load(FOLDER / f"{name}.result.jaxevo")
    np.testing.assert_allclose(saved_searches.objective(name)(unbroken.x), unbroken.fun, rtol=1e-6)
    assert unbroken.history.evals[:, -1].tolist() == [BUDGET] * saved_searches.RUNS

    path = shutil.copy(FOLDER / f"{name}.paused.jaxevo", tmp_path)
    paused, resumed = je.load(path), saved_searches.search(name, checkpoint=path)
    assert_went_on(name, paused, resumed)
    # Another processor may round differently, after which a run goes its own way.
    np.testing.assert_allclose(resumed.history.fun[:, -1], unbroken.history.fun[:, -1], atol=0.1)


@pytest.mark.parametrize("name", ["default", "CMAES", "CMAES-diagonal", "Polished", "SHADE"])
def test_a_paused_search_resumes_side_by_side(name, tmp_path):
    path = shutil.copy(FOLDER / f"{name}.paused.jaxevo", tmp_path)
    with je.layout("side_by_side"):
        paused, resumed = je.load(path), saved_searches.search(name, checkpoint=path)
    assert_went_on(name, paused, resumed)
    assert np.all(resumed.fun < 1.001)


# The others hold the same states as the searches above.
USUAL = ["default", "GA", "NSGA2", "RCMA"]


@pytest.mark.parametrize("name", [*USUAL, *thorough(*sorted({*names("optimizer")} - {*USUAL}))])
def test_an_optimizer_resumes(name, tmp_path):
    path = shutil.copy(FOLDER / f"{name}.optimizer.jaxevo", tmp_path)
    paused, optimizer = je.load(path), saved_searches.optimizer(name, path)
    assert optimizer.result.evals == paused.evals
    while not optimizer.done:
        optimizer.tell(np.asarray(saved_searches.objective(name)(optimizer.ask())))
    assert_went_on(name, paused, optimizer.result)


def test_a_paused_study_goes_on_with_the_default_that_began_it(tmp_path):
    """Its two cells were one search then."""
    path = shutil.copy(FOLDER.parent / "default_study.paused.jaxevo", tmp_path)
    call = {"key": 7, "runs": 2, "max_evals": 600, "history": 4, "checkpoint": path}
    study = je.studies.run([None, je.Portfolio()], je.problems.sphere(2), **call)
    assert [cell.kind for cell in study.cells] == ["Portfolio"] * 2
    assert_same_bits(*(cell.result.evals for cell in study.cells))
    assert np.all(study.cells[0].result.fun < 1e-8)
