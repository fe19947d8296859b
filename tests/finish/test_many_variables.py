"""With over 64 variables the finish only samples the Hessian, which hides faults more easily."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from benchmarks import reliability


@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 2.0**20), (np.float64, 2.0**46)])
def test_a_total_beside_its_parts_in_raw_units_is_fitted_from_ones(dtype, unit):
    """That start is so far out along the null direction that its rounding blurs the value."""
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


@pytest.mark.parametrize(
    ("family", "dtype", "count"),
    [
        ("regression", "float32", 300),  # The value falls by 1e10 within the finish.
        ("cubic", "float32", 60),  # The random vector has little of the soft direction.
        ("decay", "float32", 60),  # A rate that has lost its effect seems to be on a saddle.
        ("oscillation", "float32", 150),  # No straight step leaves these saddles.
        ("mixture", "float64", 150),
    ],
)
def test_a_small_fit_among_other_variables_is_no_false_success(family, dtype, count):
    outcomes = reliability.run(family, dtype, count, extra=70)
    assert [i for i, outcome in enumerate(outcomes) if outcome.is_false_success] == []
    assert sum(outcome.is_success for outcome in outcomes) > 0.85 * count


def logistic(w, design, signs, constant):
    return constant + jnp.sum(jnp.logaddexp(0, -signs * (design @ w.reshape(design.shape[1], -1))))


@pytest.mark.parametrize(("dtype", "most_missed"), [(np.float32, 1), (np.float64, 0)])
def test_one_separable_class_among_ten_has_no_minimum(dtype, most_missed):
    """In float32, about one such tail in a hundred still passes for a minimum."""
    random = np.random.default_rng(0)
    design, signs = random.normal(size=(50, 200, 8)), np.sign(random.normal(size=(50, 200, 10)))
    ordinary = signs.copy()
    signs[..., 0] = np.sign(design @ random.normal(size=8))
    data = np.r_[design, design].astype(dtype), np.r_[signs, ordinary].astype(dtype), dtype(0)
    result = jaxcg.minimize_batch(logistic, np.zeros(80, dtype), data, in_axes=(None, 0, 0, None))
    assert result.success[:50].sum() <= most_missed and result.success[50:].all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_constant_does_not_hide_that_uncentred_columns_separate_the_classes(dtype):
    random = np.random.default_rng(0)
    columns = random.normal(size=(50, 200, 69))
    signs = np.sign(columns @ random.normal(size=(69, 1)))
    design = np.concatenate([np.ones((50, 200, 1)), 30 + columns], axis=2)
    data = design.astype(dtype), signs.astype(dtype), dtype(1)
    result = jaxcg.minimize_batch(logistic, np.zeros(70, dtype), data, in_axes=(None, 0, 0, None))
    assert not result.success.any()
