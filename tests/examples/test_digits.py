import pytest

from examples import digits


def test_the_demo_reaches_scikit_learns_optimum(capsys):
    losses = digits.main(methods=["gdshs"])
    assert losses["gdshs"] == pytest.approx(losses["scikit-learn"], rel=1e-8)
    assert "CONVERGED" in capsys.readouterr().out
