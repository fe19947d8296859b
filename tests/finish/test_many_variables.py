"""With over 64 variables the finish only samples the Hessian, which hides faults more easily."""

import jax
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


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_separable_class_among_ten_has_no_minimum(dtype):
    random = np.random.default_rng(0)
    design, signs = random.normal(size=(50, 200, 8)), np.sign(random.normal(size=(50, 200, 10)))
    ordinary = signs.copy()
    signs[..., 0] = np.sign(design @ random.normal(size=8))
    data = np.r_[design, design].astype(dtype), np.r_[signs, ordinary].astype(dtype), dtype(0)
    result = jaxcg.minimize_batch(logistic, np.zeros(80, dtype), data, in_axes=(None, 0, 0, None))
    assert not result.success[:50].any() and result.success[50:].all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_constant_does_not_hide_that_uncentred_columns_separate_the_classes(dtype):
    random = np.random.default_rng(0)
    columns = random.normal(size=(50, 200, 69))
    signs = np.sign(columns @ random.normal(size=(69, 1)))
    design = np.concatenate([np.ones((50, 200, 1)), 30 + columns], axis=2)
    data = design.astype(dtype), signs.astype(dtype), dtype(1)
    result = jaxcg.minimize_batch(logistic, np.zeros(70, dtype), data, in_axes=(None, 0, 0, None))
    assert not result.success.any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_separable_class_of_a_softmax_has_no_minimum(dtype):
    """Its tail runs across all classes, since adding the same weights to each changes nothing."""
    random = np.random.default_rng(0)
    columns, labels = random.normal(size=(50, 300, 13)), random.integers(1, 6, (50, 300))
    separable = np.where(columns @ random.normal(size=13) > 3, 0, labels)
    ordinary = np.where(random.random(labels.shape) < 0.2, 0, labels)
    correlated, raw = columns @ (np.eye(13) + 0.5), (columns + 3) * np.geomspace(0.1, 100, 13)
    design = np.insert(np.r_[correlated, raw, correlated, raw], 0, 1, axis=2).astype(dtype)
    classes = np.eye(6, dtype=dtype)[np.r_[separable, separable, ordinary, ordinary]]

    def loss(w, design, classes):
        return -jnp.sum(classes * jax.nn.log_softmax(design @ w))

    start = np.zeros((14, 6), dtype)
    result = jaxcg.minimize_batch(loss, start, (design, classes), in_axes=(None, 0, 0))
    assert not result.success[:100].any() and result.success[100:].all()


def test_peaks_that_would_leave_the_data_at_twice_x_are_on_no_tail():
    random, t = np.random.default_rng(0), np.linspace(-2, 50, 400, dtype=np.float32)

    def spectrum(b):
        heights, centres, log_widths = b[..., None]
        return jnp.sum(
            heights * jnp.exp(-(((t[None] - centres) / jnp.exp(log_widths)) ** 2) / 2), axis=0
        )

    heights = np.insert(random.uniform(1, 2, (50, 23)), 0, 1000, axis=1)
    centres = np.linspace(0, random.uniform(44, 48, 50), 24, axis=1)
    truth = np.stack([heights, centres, random.normal(-0.7, 0.1, (50, 24))], 1, dtype=np.float32)
    measured = jax.vmap(spectrum)(truth) + random.normal(0, 0.1, (50, 400)).astype(np.float32)
    result = jaxcg.minimize_batch(lambda b, y: jnp.sum((spectrum(b) - y) ** 2), truth, measured)
    assert not np.any(result.status == jaxcg.Status.UNBOUNDED) and result.success.sum() >= 45
    np.testing.assert_allclose(result.x[:, 1], centres, atol=0.3)


def test_a_peak_that_has_left_the_data_is_no_success_among_other_variables():
    """It still has a slope, but one that is too small for the solve to have followed."""
    fun, _, args = reliability.instance("peak", 25, "float64")
    starts = np.outer(np.linspace(0.95, 1.05, 50), [257, -154, 15.4, 26.8])
    starts = np.pad(starts, [(0, 0), (0, 70)], constant_values=1)
    result = jaxcg.minimize_batch(
        reliability.with_bowl(fun, 70), starts, args, in_axes=(0, None, None)
    )
    assert np.all(result.fun[result.success] < 200)


@pytest.mark.parametrize("power", [1, 2])
def test_a_slope_that_is_small_at_twice_x_by_chance_is_no_tail(power):
    """Among so many variables some are, above all if the solve has ended at a kink."""
    random = np.random.default_rng(0)
    design, measured = random.normal(size=(400, 200)), random.normal(size=(50, 400))

    def loss(w, design, measured):
        return jnp.sum(abs(design @ w - measured) ** power)

    start, data = np.zeros(200, np.float32), (np.float32(design), np.float32(measured))
    result = jaxcg.minimize_batch(loss, start, data, in_axes=(None, None, 0), max_iter=2000)
    assert not np.any(result.status == jaxcg.Status.UNBOUNDED)
    assert result.success.all() if power == 2 else not result.success.any()


def test_one_class_beyond_its_squared_hinge_is_at_a_minimum():
    random = np.random.default_rng(0)
    design, signs = random.normal(size=(50, 200, 8)), np.sign(random.normal(size=(50, 200, 10)))
    design[..., 0] += np.sign(design[..., 0])
    signs[..., 0] = np.sign(design[..., 0])

    def loss(w, design, signs):
        return jnp.sum(jnp.maximum(1 - signs * (design @ w), 0) ** 2)

    start, data = np.zeros((8, 10)), (design, signs)
    result = jaxcg.minimize_batch(loss, start, data, in_axes=(None, 0, 0))
    assert result.success.all()
    assert np.min(signs[..., 0] * np.einsum("bij,bj->bi", design, result.x[..., 0])) > 0.99
