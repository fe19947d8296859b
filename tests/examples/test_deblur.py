import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize

from examples import deblur

STRIDE = 8


def test_the_full_problem_has_a_quarter_of_a_million_variables():
    assert deblur.photograph().size >= 250_000


def test_the_blur_is_scipys_gaussian_filter():
    sharp = deblur.photograph(STRIDE)
    expected = scipy.ndimage.gaussian_filter(sharp, deblur.BLUR, mode="wrap", truncate=8)
    blurred = deblur.blur(sharp, deblur.gaussian_spectrum(sharp.shape))
    np.testing.assert_allclose(blurred, expected, atol=1e-5)


def test_it_sharpens_the_image_and_finds_the_minimum_that_scipy_does(tmp_path):
    result, before, after = deblur.main(STRIDE, tmp_path / "deblur.png")
    assert result.success
    assert after > before + 2
    assert (tmp_path / "deblur.png").read_bytes().startswith(b"\x89PNG")

    fun, x0, args = deblur.problem(STRIDE)
    flat = jax.jit(jax.value_and_grad(lambda x: fun(x.reshape(x0.shape), *args)))
    options = {"gtol": deblur.GTOL, "ftol": 0}
    theirs = scipy.optimize.minimize(flat, x0.ravel(), jac=True, method="L-BFGS-B", options=options)
    assert result.fun == pytest.approx(theirs.fun, rel=1e-3)
