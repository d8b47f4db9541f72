import dataclasses
import os
import re
import subprocess
import sys

import jax
import pandas
import pytest

import jaxevo as je
from jaxevo.cli import main
from jaxevo.studies.papers import imdm, rcma
from jaxevo.studies.papers.page import Page, published
from tests.helpers import python


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(
        "import math\n"
        "def bowl(x): return ((x - 1) ** 2).sum()\n"
        "def plain(x): return 3 - math.fabs(x[0] - 1)\n"
        "def rows(x, rngs): return (x**2).sum(1) + [rng.normal() for rng in rngs]\n"
        "import jaxevo as je\n"
        "WORDS = je.Mixed({'word': je.Choice(['ab', 'c']), 'x': je.Box(0, 1)})\n"
        "def worded(p): return len(p['word']) + p['x']\n"
        "def broken(x): return 1 / 0\n"
        "def empty(x): return math.nan\n"
    )
    (tmp_path / "typo.py").write_text("def (")

    def run(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    yield run
    jax.config.update("jax_enable_x64", False)


def test_a_built_in_problem_with_settings_and_a_plot(command, tmp_path):
    status, out, _ = command(
        "run Sphere -n 3 --algorithm ga --set Population=20 --set crossover.eta=5 "
        "--set mutation=gaussian-mutation --runs 4 --max-evals 2e4 --target 1e-3 --plot a.png"
    )
    assert status == 0
    assert "sphere-3: GA, 4 runs" in out
    assert "success rate 100.0%" in out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert jax.config.jax_enable_x64


def test_the_users_own_functions(command):
    shared = "--lower -2,0 --upper 2 --max-evals 3000 --algorithm GA"
    assert "best x (run 0) [" in command(f"run mine.py:bowl {shared} --dtype float32")[1]
    out = command(f"run mine.py:plain {shared} --host --maximize")[1]
    assert float(out.split("fun")[1].split()[0]) == pytest.approx(3, abs=0.01)


def test_a_space_from_a_file(command):
    out = command("run mine.py:worded --space mine.py:WORDS --host --algorithm GA --max-evals 200")[
        1
    ]
    assert "{'word': 'c', 'x': 0.0" in out
    assert "add --host" in command("run mine.py:worded --space mine.py:WORDS")[2]


def test_noise_batches_and_stopping(command, tmp_path):
    line = "run mine.py:rows --lower -2 --upper 2 --algorithm GA --batched --common --max-evals 1e9"
    out = command(f"{line} --stall-evals 1e3 --stall-tolerance 9 --seconds 600")[1]
    assert "CONVERGED" in out
    assert "  error " in out
    (tmp_path / "a.toml").write_text(
        'runs = 2\nmax_evals = 1e9\nseconds = 0.1\nalgorithms = ["GA"]\n[[problems]]\n'
        'name = "mine.py:rows"\nlower = -2\nupper = 2\nbatched = true\nnoisy = true'
    )
    assert command("study a.toml")[0] == 0
    assert "STOPPED" in "".join(each.read_text() for each in tmp_path.glob("a-results/*.csv"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run sphere --stall-tolerance 1", "stall_tolerance=1.0 applies only with stall_evals"),
        ("run sphere --noisy", "your own file"),
        ("run sphere --objectives 3", "fixed number of objectives"),
        ("run spere", "Did you mean 'sphere'"),
        ("run sphere --algorithm GAA", "Did you mean 'GA'"),
        ("run sphere --algorithm GA --set populaton=3", "Did you mean 'population'"),
        ("run sphere --algorithm GA --set population", "NAME=VALUE"),
        ("run sphere --algorithm GA --set population.x=3", "no settings"),
        ("run sphere --algorithm GA --set crossover_rate=2", "crossover_rate=2"),
        ("run sphere --set population=3", "--algorithm"),
        ("run sphere --runs many", "--runs"),
        ("run sphere --bogus", "--bogus"),
        ("run sphere --lower 9", "lower=9"),
        ("run sphere --lower a", "--lower 'a'"),
        ("run sphere --init-lower 1", "both"),
        ("run sphere --plot nowhere/a.png", "folder"),
        ("run sphere --dtype int8", "float32"),
        ("run", "PROBLEM"),
        ("reproduce sbxx", "Did you mean 'sbx'"),
        ("study none.toml", "no study file"),
        ("run sphere -n 5000000 --algorithm GA --set population=100000", "GB"),
        ("run mine.py", "mine.py:function"),
        ("run mine.py:bowl", "bounds"),
        ("run none.py:f --lower 0 --upper 1", "no file"),
        ("run typo.py:f --lower 0 --upper 1", "SyntaxError"),
        ("run mine.py:bowel --lower 0 --upper 1", "Did you mean 'bowl'"),
        ("run mine.py:plain --lower 0 --upper 1 --algorithm GA", "--host"),
        ("run mine.py:broken --lower 0 --upper 1 --algorithm GA", "ZeroDivisionError"),
        ("run mine.py:empty --lower 0 --upper 1 --algorithm GA", "NO_FINITE_VALUE"),
    ],
)
def test_a_mistake_gives_one_line(command, line, message):
    status, _, error = command(line)
    assert status != 0
    assert error.count("\n") == 1
    assert message.casefold() in error.casefold()


STUDY = """key = 3
runs = 4
max_evals = 600
tolerance = 0.01
baseline = "GA population=20 crossover.eta=15"

[[algorithms]]
name = "GA"
population = 20
crossover.eta = [2, 15]

[[problems]]
name = "sphere"
n = 3
"""


def test_a_study_file_in_any_encoding_and_case_gives_the_same_report(command, tmp_path):
    spellings = {
        "plain": STUDY.encode(),
        "marked": STUDY.replace("\n", "\r\n").encode("utf-8-sig"),
        "wide": STUDY.upper().encode("utf-16"),
    }
    for name, content in spellings.items():
        (tmp_path / f"{name}.toml").write_bytes(content)
        assert command(f"study {name}.toml")[0] == 0
    tables = {(tmp_path / f"{name}-results/runs.csv").read_text() for name in spellings}
    assert len(tables) == 1
    assert tables.pop().count("sphere-3,GA population=20 crossover.eta=2,") == 4
    assert command("study plain.toml")[0] == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs =", "rnus =", "line 2: key 'rnus' is unknown.*mean 'runs'"),
        ("population =", "populaton =", "line 9, algorithms entry 1.*mean 'population'"),
        ("crossover.eta =", "crossover.etta =", "line 10.*mean 'eta'"),
        ('"sphere"', '"spere"', "line 13, problems entry 1.*mean 'sphere'"),
        ("population = 20", "population = -1", "line 9.*population=-1"),
        ("n = 3", "n = 3\nN = 4", "twice"),
        ("n = 3", "n = ", "line 14"),
        ("max_evals = 600", "", "budget"),
        ("max_evals = 600", "max_evals = 6", "below the population"),
        ("population = 20", f"population = {[*range(2, 6000)]}", "limit is 10,000"),
        ("n = 3", "n = []", r"line 14.*n=\[\] is empty"),
        ("n = 3", "lower = 1\nupper = 4", "bounds 1 and 4 leave out the optimum.*as optimum"),
        ('"sphere"', '"schwefel"\nupper = 900', "optimum within its bounds"),
        ("key = 3", "maximize = False", "line 1: .*lower case; write maximize = false"),
        ("key = 3", 'maximize = "false"', "line 1, .*in quotes.*write maximize = false"),
        ("runs = 4", 'runs = "4"', "line 2: .*write runs = 4"),
        ("= 0.01", "= .01  # or .5", r"line 4: .*digit.*write tolerance = 0\.01 # or \.5"),
        ("= 0.01", "= 0,01", r"line 4: .*point.*write tolerance = 0\.01"),
        ("= 600", "= 2,000", "line 3: thousands.*write max_evals = 2_000"),
        ("[2, 15]", "[2., 1,000]", r"line 10: .*write crossover.eta = \[2\.0, 1_000\]"),
        ('"sphere"', "\u201csphere\u201d", 'line 13: .*quotes.*write name = "sphere"'),
        ('"sphere"', "sphere", 'line 13: a word needs quotes; write name = "sphere"'),
        ("runs = 4", "runs\u00a0= 4", "line 2: .*no-break space.*write runs = 4"),
        ("runs = 4", "runs: 4", "line 2: .*write runs = 4"),
        ('"sphere"', r'"C:\Users\a.py:f"', 'line 13: .*write name = "C:/Users/a.py:f"'),
        ('"sphere"', r'"tests\new.py:f"', 'line 13: .*write name = "tests/new.py:f"'),
    ],
    ids=range(26),
)
def test_a_mistake_in_a_study_file_is_placed_and_nothing_runs(command, tmp_path, old, new, message):
    (tmp_path / "a.toml").write_text(STUDY.replace(old, new), "utf-8")
    status, _, error = command("study a.toml")
    assert (status, error.count("\n")) == (1, 1)
    assert re.search(message, error)
    assert not (tmp_path / "a-results").exists()


def test_algorithms_are_known_as_the_papers_spell_them():
    found = [je.studies.algorithm_named(name, {}) for name in ("NSGA-II", "nsga-iii", "MOEA/D")]
    assert [each.name for each in found] == ["NSGA2", "NSGA3", "MOEAD"]


def test_bounds_that_leave_out_the_optimum_take_one_of_their_own(command, tmp_path):
    own = STUDY.replace("n = 3", "n = 3\nlower = 1\nupper = 4\noptimum = 3").replace("0.01", "0.5")
    (tmp_path / "a.toml").write_text(own)
    assert "| 1 (0.51" in command("study a.toml")[1]  # the success rate
    moved = dataclasses.replace(je.problems.sphere(3), space=je.Box(1, 4, shape=3))
    with pytest.warns(UserWarning, match="leave out the optimum"):
        je.studies.run(je.GA(population=20), moved, key=3, runs=4, max_evals=600)


def test_a_quick_reproduction_shows_published_beside_measured_and_resumes(command, tmp_path):
    status, out, _ = command("reproduce CCO --quick")
    folder = tmp_path / "cco-quick-results"
    assert status == 0
    assert re.findall("^## (.*)", out, re.M) == [
        "Verdicts",
        "The method",
        "Assumptions",
        "Measurements",
    ]
    assert re.search(r"CCO beats each single crossover.* does not hold", out)
    rows = pandas.read_csv(folder / "1-table-1-relative-errors.csv").set_index(
        ["method", "evaluations"]
    )
    errors = rows["relative error, %"]
    assert errors["CCO", 39_700] < errors["CCO", 10_000] / 10
    assert errors.to_numpy() == pytest.approx(100 * rows["absolute error"] / 45.77847, rel=1e-5)
    assert rows["published, %"]["CCO", 10_000] == 1
    assert (folder / "wins.png").is_file()
    assert command("reproduce cco --quick")[1] == out


def test_a_verdict_follows_from_its_checks(tmp_path):
    page = Page(tmp_path, quick=True, key=0, progress=False)
    for claim, outcomes in {"a": [True, True], "b": [True, False], "c": [False]}.items():
        for holds in outcomes:
            page.check(claim, holds, claim, f"{holds}|")
    text = page.write("cco", "abcd").read_text("utf-8")
    verdicts = ["holds", "holds in part", "does not hold", "not measured"]
    assert re.findall(r"^\| [a-d] \| ([a-z ]+) \|", text, re.M) == verdicts
    assert "[Tests passed](#claim-2): 1 of 2." in text
    assert "[Tests passed](#claim-3): 0 of 1." in text
    rows = text.partition("### Claim 2")[2].partition("###")[0].strip().splitlines()[-2:]
    assert rows == [r"| b | True\| | yes |", r"| b | False\| | no |"]


def test_every_published_row_has_its_experiment():
    labels = {label for table in rcma._tables().values() for label in table}
    assert {label for label in published("rcma") if "skewed" not in label} == labels - {"MGG"}
    tested = {label for label in labels if not label.startswith("n_it")} - {"MGG"}
    assert set(published("rcma-tests")) == tested
    assert set(published("imdm")) == {case.name for case in imdm.cases()}


def test_a_study_in_an_ascii_locale_with_blank_labels(tmp_path):
    entries = [("algorithms", "GA", ""), ("algorithms", "GA", "Å"), ("problems", "sphere", " ")]
    text = "".join(f'[[{kind}]]\nname = "{name}"\nlabel = "{own}"\n' for kind, name, own in entries)
    (tmp_path / "a.toml").write_text(
        f"max_evals = 200\nruns = 2\nhistory = 0\n{text}n = 2", "utf-8"
    )
    line = ["study", str(tmp_path / "a.toml"), "--out", str(tmp_path)]
    code = f"from jaxevo.cli import main; assert main({line}) == 0"
    python(code, LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    for name, gap in ("report.md", " | "), ("summary.csv", ","):
        written = (tmp_path / name).read_text("utf-8")
        assert f"sphere-2{gap}GA{gap}" in written and f"sphere-2{gap}Å{gap}" in written


def test_the_command_keeps_compiled_programs_unless_told_otherwise(tmp_path):
    def run(**settings):
        command = [sys.executable, "-m", "jaxevo", "run", "sphere", "--algorithm", "PSO", "-n", "2"]
        env = os.environ | {"XDG_CACHE_HOME": str(tmp_path)} | settings
        return subprocess.run(
            [*command, "--max-evals", "500"], env=env, capture_output=True, text=True
        )

    without = run(JAX_ENABLE_COMPILATION_CACHE="false")
    assert "best x" in without.stdout and not any(tmp_path.iterdir())
    assert run().stdout == without.stdout
    assert list((tmp_path / "jaxevo").glob("*advance*"))
    warm = run()
    assert (warm.stdout, warm.stderr) == (without.stdout, "")
