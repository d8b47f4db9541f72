"""Files of format 2 open whole, and go on."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxevo as je
from tests import saved_searches_2 as saved
from tests.helpers import thorough

FOLDER = Path(__file__).parents[1] / "format_2"
USUAL = ["Annealing", "MixedCMAES", "PGPE", "noisy"]


@pytest.mark.parametrize("name", [*USUAL, *thorough(*sorted(saved.SEARCHES.keys() - USUAL))])
def test_a_finished_search_goes_on_with_a_larger_budget(name, tmp_path):
    path = shutil.copy(FOLDER / f"{name}.jaxevo", tmp_path)
    before, after = je.load(path), saved.search(name, path, max_evals=1800)
    assert (before.evals.tolist(), after.evals.tolist()) == ([600] * 2, [1800] * 2)
    np.testing.assert_array_equal(after.history.fun[:, 1], before.history.fun[:, -1])
    assert np.all(after.history.fun[:, -1] <= before.history.fun[:, -1] + 0.01)


def test_an_optimizer_still_has_its_answers_and_its_words(tmp_path):
    path = shutil.copy(FOLDER / "optimizer.jaxevo", tmp_path)
    assert (je.load(path).x["word"], je.load(path).evals) == ("a", 18)
    optimizer = saved.optimizer(path)
    assert optimizer.pending.tolist() == [0, 2, 3, 5, 6, 7]
    optimizer.tell(np.full(6, 9.0), rows=optimizer.pending)
    assert (optimizer.result.fun, optimizer.result.evals) == (1, 24)
