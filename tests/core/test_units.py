"""The default rule in raw units: right, or no success.

The long run is `JAXCG_CASES=2500 pytest tests/core/test_units.py -k power_of_two`, which makes
20,000 cases.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxcg
from benchmarks import _raw_fits
from tests.core import zoo

CASES = int(os.environ.get("JAXCG_CASES", 100))
PRECISIONS = ("float32", "float64")
NAMED = len(jaxcg.methods.NAMES)


@pytest.mark.parametrize("setting", zoo.SETTINGS, ids=str)
def test_each_variable_times_its_own_power_of_two(setting):
    random, names = np.random.default_rng(0), sorted(zoo.REGULAR.keys() - {"correction"})
    successes = 0
    for _ in range(CASES):
        name, method = random.choice(names), random.choice(setting.methods)
        unit, scale = 2.0 ** random.integers(-30, 31, zoo.N), 2.0 ** random.integers(-10, 11)
        x0, case = zoo.pose(name, setting.dtype, unit=unit, scale=scale)
        result = zoo.solve(x0, case, method, setting.search, max_iter=500)
        # The long Rosenbrock function has a second minimum.
        other = name == "long rosenbrock" and result.fun / scale == pytest.approx(3.9859, abs=1e-3)
        right = other or zoo.error(result.x, case) <= 3 * setting.eps**0.5
        assert right or not result.success, (name, method, np.log2(unit), scale)
        successes += int(result.success)
    assert successes >= 0.97 * CASES, successes


@functools.partial(jax.jit, static_argnames="options")
def fit(data, method=None, options=()):
    x0 = jnp.zeros(data.design.shape[1], data.design.dtype)
    method = "auto" if method is None else zoo.any_method(method)
    return jaxcg.minimize(_raw_fits.objective, x0, (data,), method=method, **dict(options))


def fits_of_width(width, count):
    fits = (_raw_fits.generate(seed) for seed in range(10**6))
    chosen = (data for data in fits if data.design.shape[1] == width)
    return [next(chosen) for _ in range(count)]


def is_minimiser(data, x):
    return _raw_fits.excess(data, x) <= _raw_fits.TOLERANCE


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(("width", "count"), [(2, 36), (12, 18), (50, 3)])
def test_auto_fits_raw_columns(dtype, width, count):
    for data in fits_of_width(width, count):
        result = fit(data.astype(dtype))
        assert result.success and is_minimiser(data, result.x)


@pytest.mark.parametrize(
    "options", [(("gtol", 0),), (("memory", 0),), (("gtol", 0), ("memory", 0))], ids=str
)
def test_auto_reaches_the_minimum_with_a_tolerance_and_without_memory(options):
    fits = fits_of_width(5, 18)
    ends = [fit(data.astype("float32"), options=options).x for data in fits]
    excesses = sorted(map(_raw_fits.excess, fits, ends))
    # With neither a memory nor a finish, rounding stops about one fit in 25 a little short.
    assert excesses[-1] <= (10 if len(options) == 2 else 1) * _raw_fits.TOLERANCE
    assert excesses[-2] <= _raw_fits.TOLERANCE


@pytest.mark.parametrize("options", [(), (("preconditioner", "diagonal"),)], ids=str)
def test_no_named_method_succeeds_anywhere_else(options):
    successes = 0
    for index, data in enumerate(fits_of_width(5, 2 * NAMED)):
        result = fit(data.astype("float32"), np.int32(index % NAMED), options)
        assert is_minimiser(data, result.x) or not result.success, index
        successes += int(result.success)
    assert successes >= 1.5 * NAMED


def line(coefficients, times, heights):
    return jnp.mean((coefficients[0] + coefficients[1] * times - heights) ** 2)


def line_data(first, last):
    times = np.linspace(first, last, 40)
    return times.astype("f4"), (10 + 5 * (times - first) / (last - first)).astype("f4")


@pytest.mark.parametrize("span", [(2015, 2024), (1e5, 2e5), (1.6e9, 1.7e9)])
def test_a_straight_line_through_raw_times(span):
    result = jaxcg.minimize(line, np.zeros(2, "f4"), line_data(*span))
    assert result.success
    assert result.x[1] == pytest.approx(5 / (span[1] - span[0]), rel=1e-3)


def test_every_front_end_finds_the_slope_of_the_years():
    data, x0 = line_data(2015, 2024), jnp.zeros(2, "f4")
    lanes = jaxcg.minimize_batch(line, x0[None], data, in_axes=(0, None, None), lanes=1)
    assert lanes.success[0] and lanes.x[0, 1] == pytest.approx(5 / 9, rel=1e-3)

    value_and_grad = jax.jit(lambda x: jax.value_and_grad(line)(x.astype("f4"), *data))
    host = scipy.optimize.minimize(
        value_and_grad, np.zeros(2), jac=True, method=jaxcg.scipy_method, options={"gtol": None}
    )
    assert host.success and host.x[1] == pytest.approx(5 / 9, rel=1e-3)
    exact = jax.jit(jax.value_and_grad(lambda x: line(x, *(a.astype(float) for a in data))))
    host = scipy.optimize.minimize(
        exact, np.zeros(2), jac=True, method=jaxcg.scipy_method, options={"gtol": None}
    )
    assert host.success and host.x[1] == pytest.approx(5 / 9, rel=1e-4)

    opt, loss = jaxcg.cg(), lambda x: line(x, *data)

    def update(_, run):
        value, grad = jax.value_and_grad(loss)(run[0])
        step, state = opt.update(grad, run[1], run[0], value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(run[0], step), state

    x, _ = jax.lax.fori_loop(0, 100, update, (x0, opt.init(x0)))
    assert x[1] == pytest.approx(5 / 9, rel=1e-2)


@pytest.mark.parametrize("days", [1, 7, 30])
def test_times_that_float32_can_hardly_tell_apart_are_right_or_no_success(days):
    """Even in the best units, the condition number is from 1e7 to 1e10."""
    data = line_data(1.7e9, 1.7e9 + days * 86_400)
    result = jaxcg.minimize(line, np.zeros(2, "f4"), data)
    assert result.fun < 0.01 or not result.success
    assert result.success or "float64" in result.message


def funnel(x, y):
    theta, mean, log_sigma = x[:-2], x[-2], x[-1]
    groups = 0.5 * (y - theta) ** 2 + 0.5 * ((theta - mean) / jnp.exp(log_sigma)) ** 2 + log_sigma
    return jnp.sum(groups) + 0.5 * (mean / 100) ** 2 + 0.5 * (log_sigma / 100) ** 2


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_the_neck_of_a_funnel_is_no_success(dtype):
    random, x0 = np.random.default_rng(0), np.zeros(10, dtype)
    solve = jax.jit(lambda y: zoo.with_every_method(lambda x: funnel(x, y), x0, max_iter=400))
    for centre in (0.0, 1.0, 5.0, -30.0, 0.3):
        y = (centre + 0.3 * random.normal(size=8)).astype(dtype)
        assert not jaxcg.minimize(funnel, x0, (y,), max_iter=400).success
        assert not solve(y).success.any()


def test_rosenbrocks_valley_far_out_in_float32():
    random, successes = np.random.default_rng(0), 0
    for _ in range(100):
        x0, case = zoo.pose("rosenbrock", "float32", start=random.uniform(-1e5, 1e5, 2))
        result = zoo.solve(x0, case)
        assert zoo.error(result.x, case) < 1e-3 or not result.success
        successes += int(result.success)
    assert successes >= 95


def test_rosenbrocks_valley_in_bfloat16_is_descended_with_no_false_success():
    rosenbrock, x0 = zoo.PROBLEMS["rosenbrock"].fun, jnp.zeros(2, jnp.bfloat16)
    for result in (jaxcg.minimize(rosenbrock, x0), zoo.with_every_method(rosenbrock, x0)):
        error = np.abs(np.asarray(result.x, float) - 1).max(axis=-1)
        assert np.all((error < 0.1) | ~result.success)
        assert np.all(np.asarray(result.fun, float) < 0.5)  # From 1.


@pytest.mark.parametrize("setting", zoo.SETTINGS, ids=str)
def test_a_large_constant_hides_no_soft_variable(setting):
    for name in zoo.BADLY_SCALED:
        for method, result, error in setting.outcomes(name, shift=1e8):
            assert result.success or method != "auto"
            assert error <= 3 * setting.eps**0.5 or not result.success, (name, method)


def mean_square(w, matrix, targets):
    return jnp.mean((matrix @ w - targets) ** 2)


@functools.partial(jax.jit, static_argnames="method")
def least_squares(x0, matrix, targets, method="auto"):
    return jaxcg.minimize(mean_square, x0, (matrix, targets), method=method, max_iter=3000)


def rotated(random, singular_values, dtype):
    """A tall matrix with these singular values, which no scaling of its columns mends."""
    n = len(singular_values)
    left, right = (np.linalg.qr(random.normal(size=(rows, n)))[0] for rows in (2 * n, n))
    return (left * singular_values @ right).astype(dtype).astype(float)


@pytest.mark.parametrize("method", ["auto", "dai-kou"])
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_valleys_too_flat_for_the_precision_end_in_failure_or_at_the_minimum(dtype, method):
    n, successes = 20, 0
    for seed in range(100):
        random = np.random.default_rng(seed)
        spread = np.finfo(dtype).eps ** -random.uniform(0.2, 0.65)
        one_stiff = np.r_[1, np.geomspace(10, 1, n - 1) / spread]
        two_soft = np.r_[np.geomspace(1, 0.03, n - 2), 3 / spread, 1 / spread]
        matrix = rotated(random, one_stiff if seed % 2 else two_soft, dtype)
        signal = matrix @ np.linalg.lstsq(matrix, random.normal(size=2 * n))[0]
        targets = (signal + 0.1 * random.normal(size=2 * n)).astype(dtype)
        result = least_squares(np.zeros(n, dtype), matrix.astype(dtype), targets, method)
        least = np.linalg.lstsq(matrix, targets)[1].item()
        found = np.sum((matrix @ np.asarray(result.x, float) - targets) ** 2)
        # So far out, cancellation leaves a value in float32 only two or three digits.
        assert found <= (1.01 if dtype == "float32" else 1.0001) * least or not result.success, seed
        successes += int(result.success)
    least_successes = {"float32": (90, 60), "float64": (70, 30)}[dtype][method != "auto"]
    assert successes >= least_successes


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_nearly_exact_data_are_fitted_with_success_from_afar_and_from_the_answer(dtype):
    random, n, eps = np.random.default_rng(0), 40, np.finfo(dtype).eps
    matrix, truth = rotated(random, np.geomspace(1, 0.1, n), dtype), random.normal(size=n)
    for noise in [0, *np.geomspace(eps, 0.1, 16)]:
        targets = (matrix @ truth + noise * random.normal(size=2 * n)).astype(dtype)
        expected, x = np.linalg.lstsq(matrix, targets)[0], np.zeros(n, dtype)
        for _ in range(2):
            result = least_squares(x, matrix.astype(dtype), targets)
            assert result.success, noise
            np.testing.assert_allclose(x := np.asarray(result.x), expected, atol=1000 * eps)
