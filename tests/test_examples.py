"""The examples, and every Python block in the README and the docs, run as printed."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxevo as je
from jaxevo.fast.programs import equations
from jaxevo.studies.study_file import StudyFile

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def example(name, run_name=None):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name=run_name)


def test_the_demo_makes_its_table_and_picture(quick_compile):
    found = example("five_papers")
    study = found["compare"]({"RCMA": found["ALGORITHMS"]["RCMA"]}, runs=4)
    (row,) = found["table"](study).rows
    assert row["success_rate"] == 1 and row["expected_evals_high"] < 30_000 and "mean" not in row
    assert found["picture"](study).axes[0].lines[0].get_ydata()[-1] == 1


def test_many_fits():
    found = example("many_fits", "__main__")
    assert found["result"].x.shape == (10_000, 4)
    assert np.mean(found["result"].fun <= found["true_residuals"]) > 0.97


def test_calibrate_ode():
    found = example("calibrate_ode", "__main__")
    assert jax.device_get(found["result"].best().x) == pytest.approx(found["TRUE_RATES"], rel=0.05)


def test_network_weights():
    found = example("network_weights", "__main__")
    predicted = found["predict"](found["result"].best().x, found["points"])
    assert np.mean(predicted == found["labels"]) >= 0.98


def test_tune_a_model_stops_on_time_and_goes_on(tmp_path):
    command, evals = [sys.executable, ROOT / "examples" / "tune_a_model.py", "0.01"], [0]
    for _ in range(2):
        assert "Run it again" in subprocess.check_output(command, cwd=tmp_path, text=True)
        evals.append(je.load(tmp_path / "tuning.jaxevo").evals)
    assert np.all(np.diff(evals) > 0)


def test_cart_pole_learns(quick_compile):
    found = example("cart_pole")
    result = found["train"](je.OpenES(sigma=0.2), runs=2, max_evals=2000)
    assert np.all((result.fun > 0.2) & (result.history.fun[:, 0] < 0.05))


def test_own_hybrid():
    curves = example("own_hybrid", "__main__")["curves"]
    assert curves.shape == (1000, 100)
    assert np.all(np.diff(curves, axis=1) <= 0)
    assert np.median(curves[:, -1]) < 0.1 * np.median(curves[:, 0])


def test_the_manuals_algorithm_is_one_kernel_and_never_makes_the_host_wait(quick_compile):
    found = {}
    exec("\n".join(BLOCK.findall((ROOT / "docs" / "extending.md").read_text())), found)
    call = {"key": 0, "algorithm": found["Shrinking"](), "max_evals": 900, "runs": 4}
    search = lambda: je.minimize(found["problem"].fun, found["problem"].space, **call)  # noqa: E731
    assert je.fast.why_not_one_kernel(search) == []
    with je.layout("side_by_side"):
        names = [each.primitive.name for each in equations(jax.make_jaxpr(search)().jaxpr)]
    assert (names.count("while"), names.count("cond")) == (1, 0)  # the loop over blocks


def test_train_through_argmin():
    params = jax.device_get(example("train_through_argmin", "__main__")["params"])
    assert params == pytest.approx({"slope": 1.5, "bias": 0.5}, abs=0.01)


def test_learn_costs():
    found = example("learn_costs", "__main__")
    assert found["after"] < 0.07 < 0.5 < found["before"]
    learnt, true = np.ravel(found["path"][-1]), np.ravel(found["TRUE_WEIGHTS"])
    assert learnt @ true > 0.99 * np.linalg.norm(learnt) * np.linalg.norm(true)


def test_place_a_mast(quick_compile):
    found = example("place_a_mast", "__main__")
    last = {name: np.mean(curve[-10:]) for name, curve in found["curves"].items()}
    assert last["global"] < 0.2 < 0.7 < last["local"]
    assert np.mean(found["errors"]["global"] < 0.05) > 0.85


def test_the_manuals_study_file_and_links(tmp_path):
    text = (ROOT / "docs" / "studies.md").read_text()
    (tmp_path / "a.toml").write_text(re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1])
    found = StudyFile(tmp_path / "a.toml").arguments()
    assert (len(found["algorithms"]), len(found["problems"])) == (3, 2)
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page, link)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_code_blocks(page, tmp_path, monkeypatch, request):
    if page.name != "README.md":  # whose search is long
        request.getfixturevalue("quick_compile")
    monkeypatch.chdir(tmp_path)
    try:
        exec(compile("\n".join(BLOCK.findall(page.read_text())), page.name, "exec"), {})
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.thorough
def test_the_readmes_example_side_by_side():
    found = {}
    with je.layout("side_by_side"):
        exec("\n".join(BLOCK.findall(PAGES[0].read_text())), found)
    assert np.mean(found["result"].status == je.Status.TARGET_REACHED) > 0.9


def test_fit_measurements_agrees_with_least_squares(tmp_path, x64):
    x = np.linspace(50, 900, 12)
    model = lambda x, b1, b2: b1 * (1 - np.exp(-b2 * x))  # noqa: E731
    y = model(x, 300, 8e-4) + np.random.default_rng(0).normal(0, 0.2, 12)
    path = tmp_path / "data.csv"
    path.write_text("Y,X\n" + "".join(f"{b},{a}\n" for a, b in zip(x, y, strict=True)), "utf-16")
    module = example("fit_measurements")
    best = module["fit"](*module["read_measurements"](path))
    least = np.sum((y - model(x, *curve_fit(model, x, y, (300, 8e-4))[0])) ** 2)
    assert best.fun == pytest.approx(least, rel=1e-4)
    path.write_text("1 2\n3 oops\n")
    with pytest.raises(ValueError, match="line 2"):
        module["read_measurements"](path)
