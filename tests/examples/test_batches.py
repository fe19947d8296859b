"""The examples of batches and derivatives."""

import numpy as np
import pytest
import scipy.optimize
import scipy.spatial
import scipy.special

from examples import (
    curve_fits,
    hanging_chain,
    lennard_jones,
    paths,
    tune_regularisation,
    unmixing,
    voxels,
)


@pytest.fixture
def picture(tmp_path):
    path = tmp_path / "picture.png"
    yield path
    assert path.read_bytes().startswith(b"\x89PNG")


def test_curve_fits_are_those_of_least_squares(picture):
    truth, result = curve_fits.main(picture, count=100)
    assert result.success.all()
    assert np.median(np.abs(result.x - truth)) < curve_fits.NOISE

    def model(times, amplitude, damping, frequency, offset):
        return amplitude * np.exp(-damping * times) * np.cos(frequency * times) + offset

    for fitted, sample in zip(result.x[:5], curve_fits.measurements(100)[1], strict=False):
        expected, _ = scipy.optimize.curve_fit(model, curve_fits.TIMES, sample, curve_fits.START)
        np.testing.assert_allclose(fitted, expected, atol=1e-3)


def test_the_lowest_lennard_jones_cluster_is_the_icosahedron(picture):
    energy, positions = lennard_jones.main(picture, count=256)
    assert energy == pytest.approx(-44.326801, abs=1e-6)
    assert np.sum(scipy.spatial.distance.pdist(positions) < lennard_jones.BOND) == 12 + 30


def test_the_tuned_weight_is_the_one_that_scipy_finds_best(picture):
    training, held_out = (labels[:, None] * rows for rows, labels in tune_regularisation.load())

    def held_out_loss(log_weight):
        def gradient(w):
            pull = scipy.special.expit(-training @ w) @ training / len(training)
            return np.exp(log_weight) * w - pull

        fit = scipy.optimize.root(gradient, np.zeros(30), method="lm", tol=1e-14)
        return np.logaddexp(0, -held_out @ fit.x).mean()

    expected = scipy.optimize.minimize_scalar(held_out_loss, bounds=(-9, 0))
    result = tune_regularisation.main(picture)
    assert result.success
    assert result.x == pytest.approx(expected.x, abs=5e-3)
    assert result.fun == pytest.approx(expected.fun, rel=1e-6)


@pytest.mark.parametrize("example", [curve_fits, lennard_jones])
def test_problem_gives_an_objective_and_a_start(example):
    fun, x0, args = example.problem()
    assert np.isfinite(fun(x0, *args))


def test_unmixing_with_bounds_is_non_negative_least_squares(picture):
    truth, spectra, results = unmixing.main(picture, count=50)
    free, bounded = results.values()
    assert bounded.success.all() and np.std(bounded.x - truth) < 0.5 * np.std(free.x - truth)
    expected = [scipy.optimize.nnls(unmixing.MATERIALS, spectrum)[0] for spectrum in spectra]
    np.testing.assert_allclose(bounded.x, expected, atol=1e-6)


def test_the_paths_end_at_the_minimum_except_for_steepest_descent(picture):
    steepest, *others = paths.main(picture).values()
    assert np.abs(steepest[-1] - 1).max() > 0.01
    np.testing.assert_allclose([path[-1] for path in others], 1, atol=1e-3)


def test_the_error_bars_of_voxel_fits_cover_the_truth(picture):
    truth, fits = voxels.main(picture, size=20)
    assert fits.success.all() and fits.valid.all()
    held = np.asarray(fits.x["kurtosis"] == 0)
    assert held.any() and np.array_equal(np.isnan(fits.stderr["kurtosis"]), held)
    for name in ("signal", "diffusivity"):
        assert 0.85 < np.std((fits.x[name] - truth[name]) / fits.stderr[name]) < 1.15


def test_the_chain_hangs_as_slsqp_finds_it_and_curvature_saves_evaluations(picture):
    runs, reference = hanging_chain.main(picture)
    warm, cold = runs.values()
    assert warm.success.all() and int(warm.nfev.sum()) < 0.7 * int(cold.nfev.sum())
    np.testing.assert_allclose(warm[-1].x, reference, atol=1e-6)
