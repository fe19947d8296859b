"""A formula that is seldom used must not pass for a method."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import bench
from jaxcg.bench._cli import main

pytestmark = pytest.mark.quick

BOWL = bench.Problem("bowl", lambda x: jnp.sum(np.arange(1.0, 7.0) * x**2), np.ones(6))


def broken(p):
    return jnp.sqrt(-p.g_g)


def uphill(p):
    return 1.0, 0.0, 0.0


def last_cells(table, count):
    lines = [[cell.strip() for cell in line[1:-1].split("|")] for line in table.splitlines()]
    return {line[0]: line[-count:] for line in lines}


def test_nan_and_restarts_are_counted_reported_and_stored(tmp_path, capsys):
    path = tmp_path / "runs.csv"
    with pytest.warns(UserWarning) as caught:
        results = bench.run(["hs", broken, uphill, "scipy-cg"], BOWL, path=path, progress=False)
    hs, nan, up, peer = results
    assert (hs.nit, hs.nrestart, hs.nnan) == (6, 0, 0)  # Linear CG takes n steps.
    assert nan.solved and nan.nrestart == nan.nnan == nan.nit - 1
    assert (up.nrestart, up.nnan, peer.nrestart, peer.nnan) == (up.nit - 1, 0, None, None)

    messages = [str(warning.message) for warning in caught]
    assert len(messages) == 3
    assert f"'broken' returned NaN or infinity in {nan.nnan} of {nan.nnan} it" in messages[0]
    assert "'uphill' restarted in 100%" in messages[2]
    cells = last_cells(results.summary(), 2)
    assert cells["method"] == ["restarted", "beta is NaN"]
    assert (cells["hs"], cells["scipy-cg"]) == (["0.0%", "0"], ["n/a", "n/a"])
    assert cells["broken"] == ["100.0%", str(nan.nnan)]

    assert bench.load(path) == results
    assert main(["report", str(path)]) == 0
    assert capsys.readouterr().err.splitlines() == [f"warning: {text}" for text in messages]


def test_a_restart_every_third_iteration_is_a_third_and_no_fault():
    method = {"hs": {"method": "hs", "restart": jaxcg.Restart(every=3)}}
    (run,) = bench.run(method, BOWL, progress=False)
    assert run.nrestart == (run.nit - 1) // 3 > 1


def test_a_file_without_the_counts_resumes(tmp_path):
    path = tmp_path / "old.csv"
    old = bench.run("scipy-cg", BOWL, progress=False)
    old.save(path)
    assert b"nrestart" not in path.read_bytes()
    kept, added = bench.run(["scipy-cg", "hs"], BOWL, path=path, progress=False)
    assert (kept, added.nrestart) == (old.runs[0], 0)
    assert bench.load(path).runs == (kept, added)
    assert [file.name for file in tmp_path.iterdir()] == ["old.csv"]
