"""Grids, their statistics, and their reports."""

import csv
import dataclasses
import io
import re
from functools import partial
from xml.etree.ElementTree import XML

import numpy as np
import pytest
from scipy import stats

import jaxevo as je
from jaxevo import studies
from jaxevo._core.settings import flat_settings
from jaxevo.studies import statistics
from jaxevo.studies.names import ALGORITHMS
from tests.helpers import assert_same_bits, counting_compiles, interrupted, row

SPHERE, GA = je.problems.sphere(3), je.GA(population=20)
RATES = studies.sweep(GA, crossover_rate=[0.0, 0.5, 0.9])
run = partial(studies.run, key=7, runs=9, max_evals=2000)


def test_a_sweep_needs_no_program_of_its_own_and_each_cell_is_a_plain_call():
    plain = je.minimize(SPHERE.fun, SPHERE.space, key=7, runs=9, max_evals=2000, algorithm=GA)
    with counting_compiles() as compiles:
        study = run(RATES, SPHERE)
    assert compiles() == 0
    assert_same_bits(study["GA population=20 crossover_rate=0.9", "sphere-3"], plain)
    assert len({cell.scores.tobytes() for cell in study.cells}) == 3
    other = run(dict(reversed(list(RATES.items())[:2])), {"a": SPHERE.skewed(), "b": SPHERE})
    for label in other.algorithms:
        assert_same_bits(other[label, "b"], study[label, "sphere-3"])


def test_a_sweep_plot_shows_a_setting_at_which_no_run_succeeds():
    stuck = dataclasses.replace(GA, crossover_rate=0.0)
    study = run(studies.sweep(stuck, mutation_rate=[0.0, 0.5]), SPHERE, tolerance=0.1)
    assert [row["expected_evals"] == np.inf for row in study.summary().rows] == [True, False]
    (axes,) = studies.plot_sweep(study, "mutation_rate").axes
    assert [list(line.get_xdata()) for line in axes.lines if line.get_marker() == "^"] == [[0.0]]
    assert axes.get_xlim()[0] <= 0


def test_a_saved_study_replays_any_run_and_a_checkpoint_resumes(tmp_path):
    call = partial(run, RATES, SPHERE, tolerance=1e-3)
    (study := call()).save(tmp_path / "saved")
    interrupted(lambda: call(checkpoint=tmp_path / "state"), notes=4)
    for other in call(checkpoint=tmp_path / "state"), *map(je.load, sorted(tmp_path.iterdir())):
        assert_same_bits(other.results(), study.results())
        assert other.per_run().csv() == study.per_run().csv()
    with pytest.raises(ValueError, match="cell 1"):
        run(dict(reversed(RATES.items())), SPHERE, tolerance=1e-3, checkpoint=tmp_path / "state")
    loaded = je.load(tmp_path / "saved")
    cell, recorded = loaded.cells[1], {"key": loaded.key, "runs": range(4, 5)}
    recorded |= {"max_evals": cell.max_evals, "target": cell.target}
    algorithm = studies.algorithm_named(cell.kind, cell.settings)
    again = je.minimize(SPHERE.fun, SPHERE.space, algorithm=algorithm, **recorded)
    assert_same_bits(again, row(cell.result, slice(4, 5)))
    assert {"jax", "backend", "jaxevo"} <= set(loaded.environment)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_recorded_settings_rebuild_the_algorithm(name):
    settings = flat_settings(ALGORITHMS[name]())
    assert flat_settings(studies.algorithm_named(name, settings)) == settings


def test_the_summary_and_comparison_agree_with_scipy():
    study = run(RATES, SPHERE, target=1e-3)
    first, last = study.cells[0], study.cells[2]
    found, scores, evals = study.summary().rows[2], last.scores, last.result.evals
    assert [found[k] for k in ("best", "median", "worst")] == np.quantile(
        scores, [0, 0.5, 1]
    ).tolist()
    interval = stats.ttest_1samp(scores, 0).confidence_interval()
    assert (found["mean_low"], found["mean_high"]) == pytest.approx(interval)
    assert 0 < found["success_rate"] == np.mean(scores <= 1e-3)
    assert found["expected_evals"] == evals.sum() / np.sum(scores <= 1e-3)
    assert found["expected_evals_low"] < found["expected_evals"] < found["expected_evals_high"]
    test = study.compare().rows[1]
    assert test["welch_p"] == pytest.approx(
        stats.ttest_ind(scores, first.scores, equal_var=False).pvalue
    )
    assert test["a12"] == pytest.approx(np.mean(scores[:, None] < first.scores))
    assert test["mann_whitney_holm"] >= test["mann_whitney_p"]


def test_statistics_on_known_and_awkward_samples():
    assert statistics.holm([0.01, np.nan, 0.04, 0.03])[::2] == pytest.approx([0.03, 0.06])
    assert statistics.median(np.arange(1.0, 21)) == (10.5, 6, 15)
    assert statistics.share(np.arange(10) < 8) == pytest.approx((0.8, 0.490, 0.943), abs=1e-3)
    a, b = np.arange(5.0), np.arange(5.0) + 4
    assert statistics.welch(a * 1e-200, b * 1e-200) == pytest.approx(statistics.welch(a, b))
    assert statistics.mann_whitney(np.full(3, np.inf), np.full(3, np.inf)) == (1, 0.5)
    assert statistics.expected_evals(np.ones(3), np.zeros(3, bool)) == (np.inf,) * 3


def test_names_stay_text_in_tables_plots_and_file_names(tmp_path):
    labels = ["=SUM(A1)", "a|b $\\frac$ <i>", "_../x"]
    study = run(dict(zip(labels, RATES.values(), strict=True)), {"../$p^$/|": SPHERE}, target=1e-3)
    page = study.report(tmp_path / "out").read_text()
    assert [each.name for each in tmp_path.iterdir()] == ["out"]
    pictures = re.findall(r"\]\((1-p-[a-z-]+\.png)\)", page)
    assert len(pictures) == 3
    assert all((tmp_path / "out" / name).is_file() for name in pictures)
    assert r"| a\|b \$\\frac\$ \<i\> |" in page
    rows = list(csv.DictReader(io.StringIO((tmp_path / "out" / "runs.csv").read_text())))
    assert [each["algorithm"] for each in rows[::9]] == ["'=SUM(A1)", *labels[1:]]
    assert [float(each["score"]) for each in rows[:9]] == study.cells[0].scores.tolist()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithms": [GA, GA]}, "More than one algorithm"),
        ({"algorithms": [je.GA]}, "algorithms holds"),
        ({"algorithms": []}, "empty"),
        ({"algorithms": [GA, je.GA(population=5000)]}, "population=5000 on sphere-3: max_evals"),
        ({"problems": [SPHERE, je.problems.zdt1()]}, "on zdt1-30.*NSGA2"),
        ({"problems": dataclasses.replace(SPHERE, optimum=None), "tolerance": 1}, "known least"),
        ({"max_evals": {"sphere3": 100}}, "Did you mean 'sphere-3'"),
        ({"problems": dict.fromkeys(map(str, range(10_001)), SPHERE)}, "limit is 10,000"),
        ({"runs": 2 * 10**9}, r"needs about [\d,.]+ GB.*lower runs"),
    ],
)
def test_mistakes_are_named_before_anything_runs(changes, message):
    with counting_compiles() as compiles, pytest.raises((ValueError, TypeError), match=message):
        run(**{"algorithms": GA, "problems": SPHERE} | changes)
    assert compiles() == 0


def test_a_host_objective_has_several_objectives_if_it_has_a_reference():
    two = je.problems.Problem(
        name="two", fun=je.host(lambda x: [x**2, (x - 1) ** 2]), space=je.Box(-2, 2)
    )
    study = run(None, two, runs=2, max_evals=400, reference=[1, 1])
    assert study.cells[0].kind == "NSGA2"
    np.testing.assert_allclose(study.cells[0].scores, 5 / 6, atol=0.04)
    with pytest.raises(ValueError, match=r"for several objectives use je\.NSGA2"):
        run(None, two, runs=2, max_evals=400)


def test_a_blank_label_gives_way_to_the_name():
    cell = run({"": GA}, {" ": SPHERE}).cells[0]
    assert (cell.algorithm, cell.problem) == ("GA population=20", "sphere-3")


def test_tables_and_results_show_in_a_notebook_and_go_to_pandas():
    label = "<b>$5 & $6</b>"
    study = je.studies.run({label: je.GA()}, je.problems.sphere(3), key=0, runs=7, max_evals=900)
    table, result = study.summary(), study.cells[0].result
    cells = [
        ["".join(cell.itertext()) for cell in row] for row in XML(study._repr_html_()).iter("tr")
    ]
    assert cells[1][:3] == ["sphere-3", label, "7"] and "<b>" not in study._repr_html_()
    assert f"{float(result.fun.min()):.6g}" in "".join(XML(result._repr_html_()).itertext())
    assert len({len(line) for line in repr(study).splitlines()}) == 1
    frame = table.to_pandas()
    assert frame.to_dict("records") == table.rows
    assert study.per_run().to_pandas()["score"].median() == frame["median"][0]
    legend = je.studies.plot_convergence(result).legends[0]
    assert re.search("median of 7 runs.*25-75%.*5-95%", legend.get_title().get_text())
