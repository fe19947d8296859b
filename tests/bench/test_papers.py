"""The mathematics and the bookkeeping of the papers' studies. The notebooks run the rest."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

from benchmarks.papers import _claims, babaie_kafaki, benrabia, sharee_khatab
from benchmarks.papers.__main__ import main
from jaxcg import bench, methods

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


@pytest.mark.parametrize("theta", [1, 2])
def test_singular_values_are_those_of_the_dense_matrix(theta):
    for s, y in np.random.default_rng(theta).standard_normal((20, 2, 5)):
        q = np.eye(5) - np.outer(s, y) / (s @ y) + theta * (y @ y) * np.outer(s, s) / (s @ y) ** 2
        least, greatest = babaie_kafaki.singular_values((s @ s) * (y @ y) / (s @ y) ** 2, theta)
        np.testing.assert_allclose(np.linalg.svdvals(q), [greatest, 1, 1, 1, least], rtol=1e-8)


@pytest.mark.parametrize(("theta", "bound"), [(1, 3**0.5 / 2), (2, 15**0.5 / 4)])
def test_the_range_of_the_least_singular_value(theta, bound):
    least, _ = babaie_kafaki.singular_values(np.geomspace(1, 1e6, 10_000), theta)
    assert (least.min(), least.max()) == pytest.approx((bound, 1))


def test_the_two_default_thresholds_switch_at_one_condition_number():
    conditions = []
    for method in (methods.adaptive_hager_zhang(), methods.adaptive_dai_kou()):
        theta, tau = method._constants
        conditions.append(babaie_kafaki.condition_number(tau, theta))
    assert conditions[0] == pytest.approx(conditions[1], rel=0.01)


@pytest.mark.parametrize("c", [0.1, 2.0, 3.9, 4.1, 10.0])
def test_the_descent_bound_of_gdshs_holds_and_is_tight(c):
    largest = benrabia.slopes(c, benrabia.wolfe_steps()).max()
    assert 0 <= benrabia.descent_bound(c) - largest + 1e-9 < 0.02 * c
    assert (largest < 0) == (c < 4)


def test_the_printed_table():
    printed = sharee_khatab.printed()
    assert set(printed) == {(p.name, p.n) for p in bench.sharee_khatab()}
    assert sum(row["hs-cd"][1] for row in printed.values()) == 15_384


def results_of(ours, theirs, sizes=(4,)):
    """Runs with these counts of iterations on as many functions; `None` is a failure."""
    return bench.Results(
        bench.Run(f"f{k}", n, 0, method, nit is not None, "", nit, 0, 0, 0.0, 0.0, 0.0, "p", "s")
        for method, counts in (("ours", ours), ("theirs", theirs))
        for k, nit in enumerate(counts)
        for n in sizes
    )


def test_the_interval_is_scipys_and_further_sizes_do_not_narrow_it():
    ours, theirs = np.random.default_rng(1).integers(10, 100, (2, 40))
    expected = scipy.stats.bootstrap(
        [theirs / ours], scipy.stats.gmean, method="percentile", rng=np.random.default_rng(2)
    ).confidence_interval
    for sizes in ([4], [4, 8, 12]):
        ratio = _claims.lead(results_of(ours, theirs, sizes), "ours", "theirs", "nit").ratio
        assert ratio.value == pytest.approx(scipy.stats.gmean(theirs / ours))
        assert (ratio.low, ratio.high) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict"),
    [
        ([10] * 20, [11] * 20, "holds"),
        ([11] * 20, [10] * 20, "reversed"),
        ([10, 20] * 10, [20, 10] * 10, "within noise"),
        ([10] * 20, [10, None] * 10, "holds"),
        ([10] * 20, [5, None] * 10, "mixed"),
        ([10] * 20, [None] * 20, "holds"),
    ],
)
def test_verdicts(ours, theirs, verdict):
    assert _claims.lead(results_of(ours, theirs), "ours", "theirs", "nit").verdict == verdict


def test_a_study_from_the_command_line(tmp_path, capsys):
    main(["sharee-khatab", "--quick", "--perturbed", "1", "--output", str(tmp_path)])
    lines = capsys.readouterr().out.splitlines()
    assert any(line.startswith("| Powell | 4 | 30 / 74 |") for line in lines)
    assert any(line.startswith("| hs-cd, ours | 7 |") for line in lines)
    for search in ("first Wolfe", "ours"):
        assert any(line.startswith(f"| cd | {search} | standard |") for line in lines)
    assert [path.name for path in tmp_path.iterdir()] == ["sharee-khatab.png"]


def test_a_new_method_takes_ten_lines():
    cells = json.loads((NOTEBOOKS / "own-method.ipynb").read_text(encoding="utf-8"))["cells"]
    first = next(cell for cell in cells if "plot_profile" in "".join(cell["source"]))
    assert sum(bool(line.strip()) for line in first["source"]) <= 10
    assert any("image/png" in output.get("data", ()) for output in first["outputs"])
