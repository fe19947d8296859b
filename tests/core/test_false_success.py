"""Ordinary fits on which a stopping rule is tempted to succeed at a wrong answer."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special

from jaxcg import Status
from tests.core import batches
from tests.core.batches import INSTANCES, assert_all_succeed, draw_batch, solve, statuses

precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])
methods = pytest.mark.parametrize("method", ["auto", "gdshs"])


def cross_entropy(w, design, y):
    z = design @ w
    return jnp.sum(jnp.logaddexp(0, z) - y * z)


def separable_classes(random, shape):
    design = random.normal(size=shape)
    return np.zeros(shape[1]), design, design @ random.normal(size=shape[1]) > 0


def marker_column(random, shape):
    """The last coefficient acts only on eight rows whose labels are 1, so more is always better."""
    rows, columns = shape
    design = random.normal(size=shape)
    scores = design[:, :-1] @ random.normal(size=columns - 1) / columns**0.5
    design[:, -1] = is_marked = np.arange(rows) < 8
    labels = random.random(rows) < scipy.special.expit(scores)
    return np.zeros(columns), design, labels | is_marked


@precisions
@pytest.mark.parametrize("draw", [separable_classes, marker_column])
@pytest.mark.parametrize(
    ("shape", "method"),
    [((200, 5), "auto"), ((200, 5), "gdshs"), ((500, 150), "auto")],
    ids=["5 columns", "5 columns by gdshs", "150 columns"],
)
def test_a_likelihood_without_a_minimiser_is_unbounded(shape, method, draw, dtype):
    result = solve(cross_entropy, *draw_batch(draw, dtype, shape=shape), method=method)
    assert statuses(result) == {"UNBOUNDED": INSTANCES}
    assert "separable" in result.message[0]


def chain(x, a):
    return jnp.sum(jnp.diff(x) ** 2) / 2 + jnp.sum(x**4 / 4 - a * x**2 / 2)


@precisions
@pytest.mark.parametrize("size", [30, 1000])
def test_a_chain_of_double_wells_leaves_the_saddle_at_zero(size, dtype):
    """Walls between stretches of either sign make other minima, so the conditions are checked."""
    x0, data = draw_batch(lambda r: (np.zeros(size), 0.01 * 50 ** r.random()), dtype)
    result = solve(chain, x0, data)
    # In float32 a wall can be sliding still, too slowly to follow and too fast to ignore.
    assert np.all(result.success | (result.status == Status.STALLED)), statuses(result)
    assert result.success.sum() >= INSTANCES - 2 * (size == 1000 and dtype == "float32")
    neighbours = np.r_[1, np.full(size - 2, 2), 1]
    ends = zip(result.x.astype(float), data[0].astype(float), result.success, strict=True)
    for x, a, success in ends:
        gradient = x**3 - a * x - np.diff(np.diff(x), prepend=0, append=0)
        least_curvature = scipy.linalg.eigvalsh_tridiagonal(
            neighbours + 3 * x**2 - a, -np.ones(size - 1), select="i", select_range=(0, 0)
        )[0]
        # At zero the least curvature is −a. A wall slides almost freely, so it has nearly none.
        assert least_curvature > (-1e-3 if success else -1e-2) * a
        assert np.abs(gradient).max() < 1e-2 * a**1.5


def years_among_many_columns(random):
    years, others = random.integers(2015, 2026, 300), random.normal(size=(300, 118))
    y = 0.4 * (years - 2020) + others @ random.normal(size=118) + random.normal(size=300)
    return np.zeros(120), np.c_[np.ones(300), years, others], 50 + y


@precisions
def test_ftol_holds_with_a_column_of_years_among_many(dtype):
    x0, data = draw_batch(years_among_many_columns, dtype)
    result = solve(batches.squares, x0, data, ftol=1e-3)
    assert_all_succeed(result)
    found = batches.squares_in_float64(result.x, *data)
    assert np.max(1 - batches.least_squares(*data) / found) <= 1e-3


def line(p, t, y):
    return jnp.sum((p[0] + p[1] * t - y) ** 2)


def dated_line(random, first, span):
    elapsed = np.round(np.linspace(0, span, 100))
    rise = random.choice([-1, 1]) * random.uniform(2, 10)
    return np.zeros(2), first + elapsed, 20 + rise * elapsed / span + 0.3 * random.normal(size=100)


@pytest.mark.parametrize(
    ("first", "span"), [(20_240_301, 27), (1.7e9, 3 * 3600)], ids=["dates", "Unix times"]
)
def test_a_line_through_dates_in_float32_has_its_slope_or_fails(first, span):
    for origin in (0, first):
        x0, (t, y) = draw_batch(dated_line, "float32", first=origin, span=span)
        result = solve(line, x0, (t, y))
        slopes = np.polyfit(t[0].astype(float) - origin, y.T.astype(float), 1)[0]
        assert result.success.all() or origin, "Counted from zero, the same fits are easy."
        np.testing.assert_allclose(result.x[result.success, 1], slopes[result.success], rtol=0.1)


def assert_reaches_the_best_fit(model, draw, dtype, **options):
    """SciPy's Levenberg-Marquardt method finds that fit, from the parameters that made the data."""
    x0, (t, y, truths) = draw_batch(draw, dtype)
    result = solve(lambda p, t, y: jnp.sum((model(jnp, p, t) - y) ** 2), x0, (t, y), **options)

    def excess(x, t, y, truth):
        least = 2 * scipy.optimize.least_squares(lambda p: model(np, p, t) - y, truth).cost
        return np.sum((model(np, x, t) - y) ** 2) / least - 1

    with np.errstate(all="ignore"):
        excesses = np.array(list(map(excess, *(a.astype(float) for a in (result.x, t, y, truths)))))
    assert np.flatnonzero(~(excesses <= 1e-3)).tolist() == [], statuses(result)
    assert_all_succeed(result)


def decay(xp, p, t):
    return p[0] * xp.exp(-p[1] * t)


def slow_decay(random, start):
    truth, t = [2000, 0.002] * random.uniform(0.8, 1.2, 2), np.linspace(0, 3000, 30)
    return [start, start], t, decay(np, truth, t) + 20 * random.normal(size=30), truth


@precisions
@methods
@pytest.mark.parametrize("start", [1, 1e-3])
def test_a_decay_does_not_end_where_its_exponential_has_underflowed(start, method, dtype):
    draw = functools.partial(slow_decay, start=start)
    assert_reaches_the_best_fit(decay, draw, dtype, method=method)


def peak(xp, p, t):
    return p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]


def tall_peak(random):
    truth = np.array([1000, 550, 20, 70]) + [100, 15, 3, 10] * random.uniform(-1, 1, 4)
    t = np.linspace(400, 700, 100)
    return [1, 550, 20, 0], t, peak(np, truth, t) + 10 * random.normal(size=100), truth


@precisions
@methods
def test_a_peak_is_found_from_a_height_of_one(method, dtype):
    assert_reaches_the_best_fit(peak, tall_peak, dtype, method=method)


@pytest.mark.parametrize("widening", [1, 10])
def test_a_collinear_surface_in_float32_reaches_its_least_or_stalls(widening):
    for box in (1e-4, widening):
        x0, data = draw_batch(batches.draw_surface, "float32", widening=box)
        result = solve(batches.surface, x0, data)
        assert result.success.all() or box == widening, "In a small box, the same fits are easy."
        assert np.all(batches.surface_excess(result.x, data)[result.success] <= 0.01)
        assert np.all(result.success | (result.status == Status.STALLED)), statuses(result)
