"""Fits of over 64 variables that begin so far out on a null direction that rounding blurs them."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg


@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 2.0**20), (np.float64, 2.0**46)])
def test_a_total_beside_its_parts_in_raw_units_is_fitted_from_ones(dtype, unit):
    random = np.random.default_rng(0)
    columns = random.integers(-9, 10, (50, 200, 69)).astype(float)
    measured = (columns.mean(axis=2) + random.normal(size=(50, 200))).astype(dtype)
    design = unit * np.concatenate([columns, columns[..., :2].sum(axis=2, keepdims=True)], axis=2)

    def fun(w, design, measured):
        return jnp.sum((design @ w - measured) ** 2)

    data = design.astype(dtype), measured
    result = jaxcg.minimize_batch(fun, np.ones(70, dtype), data, in_axes=(None, 0, 0))
    residuals = np.einsum("bij,bj->bi", design, np.asarray(result.x, float)) - measured
    least = np.ravel([np.linalg.lstsq(a, y)[1] for a, y in zip(columns, measured, strict=True)])
    is_least = np.sum(residuals**2, axis=1) < 1.001 * least
    assert is_least[result.success].all() and result.success.sum() >= 45


def test_an_exact_fit_of_a_direction_is_not_taken_for_a_tail():
    """All of `x` is then in the null space, and the value falls outward from near zero."""
    starts, targets = np.random.default_rng(0).normal(size=(2, 50, 70)).astype(np.float32)
    targets /= np.linalg.norm(targets, axis=1, keepdims=True)
    result = jaxcg.minimize_batch(
        lambda w, target: jnp.sum((w / jnp.linalg.norm(w) - target) ** 2), starts, targets
    )
    assert result.success.all()
    found = result.x / np.linalg.norm(result.x, axis=1, keepdims=True)
    np.testing.assert_allclose(found, targets, atol=1e-5)
