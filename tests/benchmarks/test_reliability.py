"""The judge of the reliability benchmark, on points whose nature is known in closed form."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks import reliability
from benchmarks._judge import judge
from benchmarks._small_fits import FAMILIES, generate
from jaxcg import Status


def tilted_wells(x, c):
    """Its slope in x₀ is (x₀ + 2) x₀ (x₀ − 1): −2 is the best minimum, and 1 is a local one."""
    return c[0] + x[0] ** 4 / 4 + x[0] ** 3 / 3 - x[0] ** 2 + x[1] ** 2


@pytest.mark.parametrize(
    ("x", "dtype", "is_minimum"),
    [
        ((-2, 0), "float64", True),
        ((1, 0), "float64", True),
        ((0, 0), "float64", False),
        ((1.01, 0), "float32", True),
        ((1.01, 0), "float64", False),
        ((1.2, 0), "float32", False),
        ((np.nan, 0), "float32", False),
    ],
)
def test_a_local_minimum_passes_to_its_precision_and_a_saddle_does_not(x, dtype, is_minimum):
    verdict = judge(tilted_wells, np.array(x, dtype), [np.array([10.0])], np.array([-2.0, 0]))
    assert (verdict.is_minimum, verdict.can_be_lowered) == (is_minimum, not is_minimum)


def test_a_saddle_without_negative_curvature_can_be_lowered():
    def inflection(x, c):
        return c[0] + (x[0] - x[1]) ** 2 + (x[0] + x[1]) ** 3 + (x[0] + x[1]) ** 4

    verdict = judge(inflection, np.zeros(2), [np.ones(1)], np.zeros(2))
    assert verdict.can_be_lowered and verdict.polished_value == pytest.approx(1 - 27 / 256)


def test_a_decay_that_has_underflowed_is_on_a_plateau():
    fit = generate("decay", 0, "float32")
    x = np.array([fit.args[1][0], 1e6], "float32")
    verdict = judge(FAMILIES["decay"].fun, x, fit.args, fit.truth)
    assert verdict.is_on_plateau and verdict.can_be_lowered


@pytest.mark.parametrize("index", range(8))
def test_a_line_without_its_slope_is_no_minimum_however_large_the_dates(index):
    fit = generate("dated-line", index, "float32")
    t, y = (array.astype(float) for array in fit.args)
    least = np.sum((np.polyval(np.polyfit(t - t[0], y, 1), t - t[0]) - y) ** 2)
    x = np.array([y.mean(), 0], "float32")
    verdict = judge(FAMILIES["dated-line"].fun, x, fit.args, fit.truth)
    assert verdict.can_be_lowered and verdict.polished_value == pytest.approx(least, rel=1e-5)


def test_a_truncated_svd_is_a_minimum_only_with_the_largest_singular_values():
    family, fit = FAMILIES["factorisation"], generate("factorisation", 0, "float64")
    left, values, right = np.linalg.svd(fit.args[0])
    for kept in ([0, 1], [0, 2]):
        x = np.r_[(left[:, kept] * values[kept]).ravel(), right[kept].ravel()]
        verdict = judge(family.fun, x, fit.args, fit.truth, family.symmetries)
        assert verdict.is_minimum == (kept == [0, 1]) != verdict.can_be_lowered
        assert verdict.polished_value == pytest.approx(np.sum(values[2:] ** 2))


@pytest.mark.parametrize(
    "name", ["logistic", "poisson", "separable", "logistic-marker", "poisson-marker"]
)
def test_a_linear_programme_agrees_on_which_likelihoods_have_a_minimiser(name):
    """There is none if some direction lowers one row's loss for ever, and raises no row's."""
    for index in range(20):
        design, y = generate(name, index, "float32").args
        basis = np.linalg.qr(design.astype(float))[0]
        falls = np.where(y > 0, 1, -1)[:, None] * basis
        must_stay = falls * ((y > 0) & ("poisson" in name))[:, None]
        best = scipy.optimize.linprog(
            -falls.sum(0), -falls, np.zeros(len(y)), must_stay, np.zeros(len(y)), bounds=(-1, 1)
        )
        assert (best.fun > -1e-6) == FAMILIES[name].has_minimiser


def test_each_status_is_counted_by_the_verdict_on_its_point():
    def outcome(x, status):
        x, args = np.array([x, 0.0]), [np.array([10.0])]
        verdict = judge(tilted_wells, x, args, np.array([-2.0, 0]))
        return reliability.Outcome(None, x, status, 1, 3, verdict)

    outcomes = [outcome(x, s) for x in (1, 1, 0) for s in (Status.CONVERGED, Status.STALLED)]
    outcomes.append(outcomes[0]._replace(verdict=None))
    assert reliability.counts(outcomes) == [7, 4, 2, 0, 2, 1, 3.0]


def test_a_fall_of_a_hundred_orders_leaves_no_rounding_in_the_curvature():
    """A power law whose exponent starts at 22. Rounding from there could excuse a wrong end."""
    fun, x0, args = reliability.instance("power-law", 1849, "float64")
    result = jaxcg.minimize(fun, x0, args)
    assert fun(x0, *args) > 1e140
    polished = scipy.optimize.minimize(fun, result.x, args, method="Nelder-Mead")
    assert result.success
    assert 2 < result.x[1] < 3
    assert result.fun <= polished.fun * (1 + 1e-9)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_growth_curve_that_is_becoming_a_step_is_no_success(precision):
    """Far out on `tanh`, a Hessian can repeat because only its last bit is left."""
    outcomes = reliability.run("growth", precision, reliability.FITS)
    assert sum(outcome.is_success for outcome in outcomes) > 0.9 * len(outcomes)
    assert [i for i, outcome in enumerate(outcomes) if outcome.is_false_success] == []


def test_a_peak_that_has_shrunk_onto_two_samples_is_no_success():
    """In float32 its valley is level until the peak is wide enough to touch a third."""
    outcomes = reliability.run("peak", "float32", reliability.FITS)
    assert sum(outcome.is_success for outcome in outcomes) > 0.9 * len(outcomes)
    assert [i for i, outcome in enumerate(outcomes) if outcome.is_false_success] == []


@pytest.mark.parametrize(
    ("index", "valley"),
    [
        (1240, [-115.32319, 569.65295, 1.59296, 16.20489]),
        (1897, [14310.3, 278.223, -1581.5, -14303.3]),
    ],
    ids=["its curvature is a rounded residual's", "its height cancels the background"],
)
def test_a_peak_that_starts_in_a_level_valley_is_no_success_there(index, valley):
    fun, _, args = reliability.instance("peak", index, "float32")
    starts = valley * (1 + 1e-6 * np.random.default_rng(0).normal(size=(100, 4)))
    result = jaxcg.minimize_batch(lambda x: fun(x, *args), starts.astype("f4"))
    assert not np.any(result.success & (result.fun > 0.99 * fun(np.float32(valley), *args)))


def test_two_peaks_that_coincide_or_have_shrunk_are_no_success():
    """They can share one peak of the data, or touch only two samples, in a nearly level valley."""
    fun = FAMILIES["two-peaks"].fun
    indices = [*range(2, 9000, 3), *range(1, 1500, 3)]  # Equal starts, and poor ones.
    fits = [generate("two-peaks", index, "float32") for index in indices]
    x0, args, _ = jax.tree.map(lambda *rows: np.stack(rows), *fits)
    with jax.enable_x64(False):
        result = jax.device_get(jaxcg.minimize_batch(fun, x0, args))
    coincide = abs(result.x[:, 1] - result.x[:, 4]) < 0.1
    have_shrunk = abs(result.x[:, 2::3]).min(axis=1) < 0.05
    assert result.success[:3000].mean() > 0.9 and coincide.any() and have_shrunk.any()
    for index in np.flatnonzero(result.success & (coincide | have_shrunk)):
        assert not judge(fun, result.x[index], *fits[index][1:]).can_be_lowered


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_two_decays_that_coincide_with_opposite_signs_come_apart(dtype):
    """They lie in a level valley, which turns into a ridge where both amplitudes are positive.

    A fifth variable is never read, and must not be taken for that valley.
    """
    random, times = np.random.default_rng(0), np.linspace(0, 4, 30, dtype=dtype)
    measured = 2 * np.exp(-0.4 * times) + 3 * np.exp(-3 * times)

    def fun(p):
        model = p[0] * jax.numpy.exp(-p[1] * times) + p[2] * jax.numpy.exp(-p[3] * times)
        return ((model - measured) ** 2).sum()

    (height, rate), _ = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), times, measured
    )
    excess, ones = random.uniform(2, 20, 50), np.ones(50)
    starts = np.c_[height + excess, rate * ones, -excess, rate * ones, ones].astype(dtype)
    result = jaxcg.minimize_batch(fun, starts)
    rates = np.sort(result.x[:, 1::2])
    is_apart = result.success & np.all(np.isclose(rates, [0.4, 3], rtol=1e-3), axis=1)
    assert is_apart.mean() >= 0.8  # Each start is a local minimum, at which a solve may stay.


def test_a_factorisation_with_nine_symmetries_is_confirmed():
    """A perturbed restart that began far up the valley's side would not get back in time."""
    random = np.random.default_rng(0)
    starts = random.normal(size=(100, 10, 3)), random.normal(size=(100, 3, 8))
    matrices = random.normal(size=(100, 10, 8))
    result = jaxcg.minimize_batch(lambda p, a: ((p[0] @ p[1] - a) ** 2).sum(), starts, matrices)
    assert result.success.sum() >= 99
    np.testing.assert_allclose(result.fun, (np.linalg.svdvals(matrices)[:, 3:] ** 2).sum(axis=1))


def test_a_line_that_is_far_too_steep_does_not_pass_for_an_exact_fit():
    """Its value is only a few times the cost of rounding `x`, which has grown with the slope."""
    outcomes = reliability.run("dated-line", "float32", 540, method="lbfgs")
    assert sum(outcome.is_success for outcome in outcomes) > 0.8 * len(outcomes)
    assert [i for i, outcome in enumerate(outcomes) if outcome.is_false_success] == []


def test_few_lines_on_unix_times_are_given_up_at_their_minimum():
    """A line without its slope is clearly higher, so the scan must not go back to it."""
    outcomes = reliability.run("dated-line", "float32", 540)
    assert sum(outcome.is_false_failure for outcome in outcomes) < 0.07 * len(outcomes)
    assert [i for i, outcome in enumerate(outcomes) if outcome.is_false_success] == []


def test_among_many_variables_the_scan_does_not_settle_for_a_far_higher_line():
    """At this condition number a sampled Hessian still lets some through."""
    outcomes = reliability.run("dated-line", "float32", 540, extra=70)
    assert sum(outcome.is_false_success for outcome in outcomes) < 0.16 * len(outcomes)


def test_separable_classes_are_no_success_where_rounding_hides_the_slope():
    fun, _, args = reliability.instance("separable", 299, "float32")
    far = np.array([-6.7391166e23, -6.5974906e20, 6.2974501e18, 4.1940582e17])
    starts = (np.geomspace(1e-3, 1e3, 200)[:, None] * far).astype(np.float32)
    with jax.enable_x64(False):
        result = jaxcg.minimize_batch(fun, starts, args, in_axes=(0, None))
    assert (result.fun == 0).any() and not result.success.any()


@pytest.mark.parametrize("distance", [1e4, 1e6])
def test_a_start_far_along_a_null_direction_is_brought_back(distance):
    """Out there, the fit is in the last digits of `x`, which the scan must not round away."""
    random = np.random.default_rng(0)
    columns = random.normal(size=(200, 40, 3))
    measured = columns.sum(axis=2) + 0.1 * random.normal(size=(200, 40))
    design = columns @ [[1, 0, 0, 0, 2], [0, 1, 0, 1, 0], [0, 0, 1, 1, 0]]
    starts = distance * random.normal(size=(200, 5))
    starts, *data = (array.astype("f4") for array in (starts, design, measured))
    result = jaxcg.minimize_batch(lambda w, a, y: ((a @ w - y) ** 2).sum(), starts, tuple(data))
    least = np.ravel([np.linalg.lstsq(a, y)[1] for a, y in zip(columns, measured, strict=True)])
    assert np.sum(result.success & (np.asarray(result.fun) < 1.001 * least)) >= 195
