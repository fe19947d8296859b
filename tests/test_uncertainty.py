"""Error bars, against SciPy's `curve_fit`, statsmodels and closed forms."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

import jaxcg
from benchmarks import _raw_fits, _voxels
from benchmarks._voxels import Family


def _growth(xp, p, year):
    return xp.exp(p[0] + p[1] * year) + p[2]


def _power_law(xp, p, t):
    return p[0] * (p[1] + t) ** (-1 / p[2])


CURVES = _voxels.FAMILIES | {
    "growth": Family(_growth, np.arange(1990.0, 2025), *[[-195, 0.1, 500]] * 3, noise=5),
    "power law": Family(_power_law, np.linspace(7, 12, 60), *[[-2500, 46, 0.93]] * 3, noise=2e-4),
}


@functools.cache
def curve_fits(name):
    """Three sets of measurements, with the solutions and covariances that SciPy finds."""
    family, fits = CURVES[name], []

    def model(t, *p):
        return family.model(np, np.array(p), t)

    def jacobian(t, *p):  # By a complex step, which is exact.
        return np.stack([model(t, *(p + 1e-40j * e)).imag / 1e-40 for e in np.eye(len(p))], axis=1)

    for truth, y in zip(*_voxels.draw(family, 3), strict=True):
        fit = scipy.optimize.curve_fit(model, family.times, y, truth, jac=jacobian, maxfev=10**5)
        fits.append((y, *fit))
    return [np.stack(part) for part in zip(*fits, strict=True)]


def of_curves(name, dtype):
    family, (y, x, covariance) = CURVES[name], curve_fits(name)

    def errors(x, y):
        times = family.times.astype(dtype)
        return jaxcg.uncertainty(lambda p: family.model(jnp, p, times) - y, x, kind="residuals")

    stderr = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return jax.jit(jax.vmap(errors))(x.astype(dtype), y.astype(dtype)), stderr, covariance


@pytest.mark.parametrize("name", CURVES)
def test_float64_agrees_with_curve_fit(name):
    errors, stderr, covariance = of_curves(name, np.float64)
    assert errors.valid.all()
    np.testing.assert_allclose(errors.stderr, stderr, rtol=5e-5)
    units = stderr[:, None] * stderr[..., None]
    for correlation in (errors.correlation, errors.covariance / units):
        np.testing.assert_allclose(correlation, covariance / units, atol=1e-4)


@pytest.mark.parametrize("name", CURVES)
def test_float32_agrees_with_it_or_is_flagged(name):
    errors, stderr, _ = of_curves(name, np.float32)
    assert errors.stderr.dtype == np.float32 and (errors.valid.all() or name == "power law")
    agrees = np.isclose(errors.stderr, stderr, rtol=0.05, atol=0)
    assert (agrees | (np.isinf(errors.stderr) & ~errors.valid[:, None])).all()


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 0.02)])
def test_logistic_and_poisson_fits_on_raw_columns_agree_with_statsmodels(dtype, rtol):
    @jax.jit
    def stderr(x, fit):
        fun = lambda x: _raw_fits.ROWS * _raw_fits.objective(x, fit)  # noqa: E731
        return jaxcg.uncertainty(fun, x, kind="likelihood").stderr

    for seed in (24 * turn + 12 + model for turn in range(3) for model in (2, 3)):
        fit = _raw_fits.generate(seed)
        sizes, family = abs(fit.design).max(0), (families.Binomial, families.Poisson)[seed % 2]
        peer = GLM(fit.targets, fit.design / sizes, family()).fit(tol=1e-12)
        found = stderr((peer.params / sizes).astype(dtype), fit.astype(dtype))
        np.testing.assert_allclose(found, peer.bse / sizes, rtol=rtol)


T = np.linspace(0, 1, 20)
Y = 1 - 2 * T + 0.1 * np.cos(9 * T)


def line(p, y):
    return p["offset"] + p["slope"] * T - y


@pytest.mark.quick
def test_a_variable_on_its_bound_is_left_out_and_the_table_says_so():
    x, bounds = {"offset": Y.mean(), "slope": 0.0}, ({"slope": 0}, None)
    errors = jaxcg.uncertainty(line, x, Y, "residuals", bounds)
    np.testing.assert_allclose(errors.stderr["offset"], Y.std(ddof=1) / len(Y) ** 0.5)
    assert errors.valid and np.isnan(errors.stderr["slope"])
    assert str(pickle.loads(pickle.dumps(errors))).splitlines()[2].split() == [
        *("x['slope']", "0", "nan", "held", "by", "a", "bound")
    ]


def test_the_table_names_nan_in_the_data():
    data = np.where(T[3] == T, np.nan, Y)
    errors = jaxcg.uncertainty(line, {"offset": 1.0, "slope": 0.0}, data, "residuals")
    assert not errors.valid and "NaN in the data" in str(errors)


def test_weighted_errors_and_their_derivative():
    def variances(sigma):
        x = {"offset": 1.0, "slope": -2.0}
        return jnp.diag(
            jaxcg.uncertainty(lambda p: line(p, Y) / sigma, x, (), "weighted").covariance
        )

    unit = np.diag(np.linalg.inv(np.vander(T, 2, True).T @ np.vander(T, 2, True)))
    np.testing.assert_allclose(jax.jvp(variances, (3.0,), (1.0,)), [9 * unit, 6 * unit])
    np.testing.assert_allclose(jax.jit(jax.jacrev(variances))(3.0), 6 * unit)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["likelihood", "weighted"])
def test_only_what_the_data_determine_gets_a_number(kind, dtype):
    """Two factors matter only through their product, and the last variable not at all."""
    t, y = T.astype(dtype), Y.astype(dtype)

    def fun(p):
        residuals = p[0] + p[1] * p[2] * t - y
        return jnp.sum(residuals**2) / 2 if kind == "likelihood" else residuals

    slope, offset = np.polyfit(T, Y, 1)
    errors = jaxcg.uncertainty(fun, np.array([offset, 3, slope / 3 + 1e-5, 1], dtype), kind=kind)
    expected = np.linalg.inv(np.vander(T, 2).T @ np.vander(T, 2))[1, 1] ** 0.5
    np.testing.assert_allclose(errors.stderr, [expected, np.inf, np.inf, np.inf], rtol=1e-3)
    assert not errors.valid and "not determined" in str(errors)


def test_sharded_data_variables_and_batches():
    rows = jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows"))
    weights = jax.device_put(np.arange(1.0, 5), rows)

    def stderr(x, weights):
        fun = lambda x, w: jnp.sum((w * x) ** 2) / 2  # noqa: E731
        return jaxcg.uncertainty(fun, x, weights, "likelihood").stderr

    for found in (stderr(0 * weights, weights), jax.vmap(stderr)(0 * weights, weights)):
        np.testing.assert_allclose(found, 1 / np.arange(1, 5))
    errors = jaxcg.uncertainty(lambda x, w: w * x, 0.0, weights, "weighted")
    np.testing.assert_allclose(errors.stderr, 30**-0.5)


def test_a_saddle_and_data_that_are_nan_are_not_valid():
    def fun(x, bend):
        return 2 * x[0] ** 2 + bend * x[1] ** 2

    for bend, stderr in ((0.5, [0.5, 1]), (-0.5, [0.5, np.nan]), (np.nan, [np.nan] * 2)):
        errors = jaxcg.uncertainty(fun, np.zeros(2), bend, "likelihood")
        np.testing.assert_allclose(errors.stderr, stderr)
        assert errors.valid == (bend > 0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("fun", "x", "kind", "message"),
    [
        (jnp.sum, np.zeros(2001), "likelihood", "at most 2000 variables"),
        (jnp.cos, np.zeros(3), "likelihood", 'kind="residuals"'),
        (jnp.sum, np.zeros(3), "residuals", "array of residuals"),
        (jnp.sum, np.zeros(3), "residual", "Did you mean 'residuals'"),
        (jnp.abs, 1j, "likelihood", "real and imaginary"),
    ],
)
def test_bad_input_is_told_its_cure(fun, x, kind, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.uncertainty(fun, x, kind=kind)


@pytest.mark.quick
def test_there_is_no_default_kind():
    with pytest.raises(TypeError, match=r'"likelihood".*"residuals".*"weighted"'):
        jaxcg.uncertainty(lambda x: jnp.sum(x**2), np.zeros(2))


@jax.jit
@jax.vmap
def of_directions(angle, points):
    """The errors of a unit vector that is fitted to some points, by all three kinds."""

    def residuals(angle):
        return (jnp.stack([jnp.cos(angle), jnp.sin(angle)])[None] - points) / 0.1

    return [
        jaxcg.uncertainty(residuals, angle, kind="residuals"),
        jaxcg.uncertainty(residuals, angle, kind="weighted"),
        jaxcg.uncertainty(lambda a: jnp.sum(residuals(a) ** 2) / 2, angle, kind="likelihood"),
    ]


def directions(dtype):
    """Fifty sets of 25 points, and the angles that fit them best. Each has an error of 0.02."""
    random = np.random.default_rng(0)
    points = np.exp(6j * random.random((50, 1))) + 0.1 * random.normal(size=(50, 25, 2)) @ [1, 1j]
    best = np.angle(points.sum(axis=1))
    return best.astype(dtype), np.stack([points.real, points.imag], axis=-1).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_errors_are_valid_only_near_a_minimum(dtype):
    best, points = directions(dtype)
    for offset in (0, 0.005):
        for errors in of_directions(best + offset, points):
            assert errors.valid.all()
            np.testing.assert_allclose(errors.stderr, 0.02, rtol=0.35)
    for offset in (0.04, 1, 3, np.pi):  # The last is the maximum, where Newton's step is zero.
        assert not any(errors.valid.any() for errors in of_directions(best + offset, points))
    assert "x is not at a minimum" in str(of_directions(best + 1, points)[0][0])


def test_a_batch_takes_an_index_a_slice_and_a_mask():
    best, points = directions(np.float64)
    errors = of_directions(best + np.arange(50) % 2, points)[0]
    assert len(errors) == 50 and errors[4].stderr == errors.stderr[4] and len(errors[:3]) == 3
    np.testing.assert_array_equal(errors[errors.valid].x, best[::2])
    with pytest.raises(TypeError, match="one problem"):
        errors[0][0]


def test_the_errors_of_a_decay_do_not_depend_on_its_units():
    @jax.jit
    @jax.vmap
    def of_decays(x, y):
        t = T.astype(np.float32)
        return jaxcg.uncertainty(lambda p: p[0] * jnp.exp(-p[1] * t) - y, x, kind="residuals")

    random = np.random.default_rng(0)
    x = random.uniform(1, 3, (50, 2))
    shapes = np.exp(-x[:, 1:] * T)
    jacobians = np.stack([shapes, -x[:, :1] * T * shapes], axis=-1)
    inverses, noise = np.linalg.pinv(jacobians), 0.01 * random.normal(size=(50, len(T), 1))
    noise = (noise - jacobians @ inverses @ noise)[..., 0]  # So that `x` is the solution.
    deviations = np.linalg.norm(noise, axis=1, keepdims=True) / (len(T) - 2) ** 0.5
    for unit in (1e-30, 1e-18, 1, 1e25):
        y = unit * (x[:, :1] * shapes + noise)
        errors = of_decays(np.float32(x * [unit, 1]), np.float32(y))
        assert errors.valid.all()
        expected = deviations * np.linalg.norm(inverses, axis=2) * [unit, 1]
        np.testing.assert_allclose(errors.stderr, expected, rtol=1e-3)
    assert of_decays(np.float32(x), np.float32(x[:, :1] * shapes)).valid.all()  # Without noise.
