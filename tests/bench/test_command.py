import subprocess
import sys

import pytest

from jaxcg import bench
from jaxcg.bench._cli import main

pytestmark = pytest.mark.quick

MINE = """
from jaxcg import bench

def beta(p):
    return p.g_y / p.d_y

problems = [bench.Problem(name, lambda x: (x**2).sum() + x[0] ** 4, [1, 2]) for name in "ab"]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    return tmp_path


def test_run_then_resume_and_report_in_another_process(folder, capsys):
    command = ["run", "gdshs:c=2", "--problems", "rosenbr", "--perturbed", "1"]
    assert main([*command, "--plot", "out/profile.png"]) == 0
    printed = capsys.readouterr()
    assert "2/2" in printed.err
    assert (folder / "out/profile.png").read_bytes().startswith(b"\x89PNG")
    results = bench.load("results.csv")
    assert [run[:5] for run in results] == [("ROSENBR", 2, k, "gdshs:c=2", True) for k in (0, 1)]

    # The checksums must come out the same there, or the file would be refused.
    again = subprocess.run(
        [sys.executable, "-m", "jaxcg.bench", *command], capture_output=True, text=True
    )
    assert (again.returncode, again.stdout) == (0, printed.out), again.stderr
    assert bench.load("results.csv") == results

    assert main(["report", "results.csv", "--table", "--measure", "nit"]) == 0
    assert capsys.readouterr().out == f"{results.table('nit')}\n\n{results.summary('nit')}\n"


def test_own_rule_and_problems_in_float32():
    command = "run mine.py:beta --set mine.py:problems --problems b --float32 --gtol 1e-3 --quiet"
    assert main(command.split()) == 0
    (run,) = bench.load("results.csv")
    assert (run.problem, run.solved, run.protocol) == ("b", True, "cutest gtol=0.001")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run hz-cd", "hs-cd"),
        ("run gdshs:tau=2", "parameters of gdshs: c"),
        ("run gdshs:2", "NAME:PARAMETER=NUMBER"),
        ("run mine.py:gamma", "does not define 'gamma'"),
        ("run absent.py:beta", "absent.py"),
        ("run hs --set andrey", "--set must be"),
        ("run hs --set mine.py:beta", "list of bench.Problem"),
        ("run hs --set andrei --n 6", "multiple of 4"),
        ("run hs --set andrei --slow", "--slow is for"),
        ("run hs --set andrei --line-search wolf", "wolfe"),
        ("run hs --n 100", "--n is for"),
        ("run hs --plot profile.doc", "--plot needs"),
        ("report absent.csv", "absent.csv"),
    ],
)
def test_mistakes_get_a_message_and_leave_no_file(folder, capsys, command, message):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "results.csv").exists()
