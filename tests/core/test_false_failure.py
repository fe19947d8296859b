"""Minima at which a stopping rule is tempted to report a failure."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.datasets import longley

from tests.core import batches, families
from tests.core.batches import INSTANCES, assert_all_succeed, draw_batch, solve

precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


def assert_solves_least_squares(x0, data, tolerance):
    result = solve(batches.squares, x0, data)
    excess = batches.squares_in_float64(result.x, *data) / batches.least_squares(*data) - 1
    assert excess.max() <= tolerance
    assert_all_succeed(result)


def noise_alone(random, is_exactly_zero):
    design, y = np.c_[np.ones(50), np.linspace(0, 100, 50) ** 2], random.normal(size=50)
    if is_exactly_zero:
        y -= design @ np.linalg.lstsq(design, y)[0]
    return np.ones(2), design, y


@pytest.mark.parametrize("is_exactly_zero", [False, True])
def test_coefficients_that_are_zero_are_a_success_in_float32(is_exactly_zero):
    x0, data = draw_batch(noise_alone, "float32", is_exactly_zero=is_exactly_zero)
    assert_solves_least_squares(x0, data, 1e-5)


def test_longleys_regression_on_raw_columns_is_a_success_in_float32():
    """The first instance is Longley's own. The others add noise as large as its residuals."""
    table = longley.load()
    design, y = np.c_[np.ones(16), table.exog], np.asarray(table.endog)
    noise = 300 * np.random.default_rng(0).normal(size=(1000, 16))
    noise[0] = 0
    x0, data = batches.stack([(np.zeros(7), design, y + row) for row in noise], "float32")
    assert_solves_least_squares(x0, data, 1e-3)


def test_a_wide_collinear_surface_is_a_success_in_float64():
    x0, data = draw_batch(batches.draw_surface, "float64", widening=10)
    result = solve(batches.surface, x0, data)
    assert batches.surface_excess(result.x, data).max() <= 1e-3
    assert_all_succeed(result)


@precisions
@pytest.mark.parametrize("name", ["squared hinge", "rank-deficient fit", "softmax", "quartic"])
def test_every_minimum_that_is_really_flat_is_a_success(name, dtype):
    family = families.FLAT[name]
    instances = [family.instance(seed, dtype) for seed in range(INSTANCES)]
    x0, data = batches.stack([(x0, *data) for x0, data, _ in instances], dtype)
    result = solve(functools.partial(family.value, jnp), x0, data)
    assert_all_succeed(result)
    for seed, x in enumerate(result.x):
        found, least = family.values(seed, dtype, x, from_truth=False)
        assert found <= 1.0001 * least + 1e-7, seed


def test_no_restart_on_a_rank_deficient_fit_takes_rounding_far_out_for_a_gain():
    family = families.FLAT["rank-deficient fit"]
    instances = [family.instance(seed, "float32") for seed in range(600)]
    x0, data = batches.stack([(x0, *data) for x0, data, _ in instances], "float32")
    assert_all_succeed(solve(functools.partial(family.value, jnp), x0, data))


@precisions
def test_a_variable_that_is_never_read_stays_where_it_is(dtype):
    def draw(random):
        return random.normal(size=4), random.normal(size=(20, 3)), random.normal(size=20)

    x0, data = draw_batch(draw, dtype)
    result = solve(lambda x, design, y: batches.squares(x[:3], design, y), x0, data)
    assert_all_succeed(result)
    found = batches.squares_in_float64(result.x[:, :3], *data)
    np.testing.assert_allclose(found, batches.least_squares(*data), rtol=1e-5)
    np.testing.assert_array_equal(result.x[:, 3], x0[:, 3])
