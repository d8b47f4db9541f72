import jax
import pytest

from jaxevo.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(
        "import math\n"
        "def bowl(x): return ((x - 1) ** 2).sum()\n"
        "def plain(x): return 3 - math.fabs(x[0] - 1)\n"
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


@pytest.mark.parametrize(
    ("line", "message"),
    [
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
