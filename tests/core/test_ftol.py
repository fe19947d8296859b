"""`ftol`: success when at most that share of `|f|` is left to gain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks import _models, _raw_fits
from jaxcg import Status
from tests.core.test_units import fit, fits_of_width

FTOL = 1e-4


def mean_square(w, design, targets):
    return jnp.mean((design @ w - targets) ** 2)


def regression(seed, columns, spread=30, years=False):
    random = np.random.default_rng(seed)
    design = _models.correlated(random, 3 * columns + 100, columns, spread)
    targets = design @ random.normal(size=columns) + random.normal(size=len(design))
    if years:
        design[:, 0], design[:, 1] = 1, random.integers(2015, 2025, len(design))
        targets += (design[:, 1] - 2020) * 10 ** random.uniform(-2, 0)
    return design, targets


def share_left(x, design, targets):
    found = np.sum((design @ np.asarray(x, float) - targets) ** 2)
    return 1 - np.linalg.lstsq(design, targets)[1].item() / found


@jax.jit
def solve(design, targets, ftol, gtol=None):
    x0 = jnp.zeros(design.shape[1], design.dtype)
    return jaxcg.minimize(mean_square, x0, (design, targets), ftol=ftol, gtol=gtol)


def test_a_looser_tolerance_leaves_more_and_costs_less():
    data = regression(0, 200)
    results = [solve(*data, ftol) for ftol in (1e-2, 1e-4, 1e-8)]
    for result, ftol in zip(results, (1e-2, 1e-4, 1e-8), strict=True):
        assert result.success and share_left(result.x, *data) <= 3 * ftol
    first, second, third = (int(result.njev) for result in results)
    assert first < second < third <= solve(*data, None).njev < solve(*data, 0.0).njev


def test_it_is_the_same_in_any_units():
    design, targets = regression(1, 200)
    usual = solve(design, targets, FTOL)
    for columns, values in [(2.0**30, 1), (1, 2.0**-40), (2.0 ** (np.arange(200) % 21 - 10), 1)]:
        data = design * columns, targets * values
        result = solve(*data, FTOL)
        assert result.success and share_left(result.x, *data) <= 3 * FTOL
        assert result.njev <= 4 * usual.njev


def test_a_plateau_that_stops_scipy_is_no_success():
    """The slope on the years is found only after the other columns have all but converged."""
    stopped = 0
    for seed in range(30):
        data = regression(seed, 30, spread=10, years=True)
        result = solve(*data, FTOL)
        assert result.success and share_left(result.x, *data) <= 3 * FTOL, seed
        theirs = scipy.optimize.minimize(
            lambda w, a, b: (np.mean((a @ w - b) ** 2), 2 * a.T @ (a @ w - b) / len(b)),
            *(np.zeros(30), data, "L-BFGS-B", True),
            options={"ftol": FTOL},
        )
        stopped += theirs.success and share_left(theirs.x, *data) > 10 * FTOL
    assert stopped >= 20


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_raw_columns(dtype):
    for data in fits_of_width(12, 18):
        result = fit(data.astype(dtype), options=(("ftol", FTOL),))
        assert result.success and _raw_fits.excess(data, result.x) <= 10 * FTOL


def test_one_that_is_finer_than_the_noise_loosens_nothing():
    for seed in range(6):
        data = [a.astype("float32") for a in regression(seed, 150, spread=10, years=True)]
        coarser, finer = solve(*data, 1e-12), solve(*data, 1e-20)
        assert coarser.success and coarser.njev == finer.njev, seed
        assert share_left(coarser.x, *data) < 1e-4, seed


def test_with_a_gtol_too_either_ends_the_solve():
    data = regression(0, 200)
    by_ftol, by_gtol = solve(*data, FTOL, 0.0), solve(*data, 1e-12, 0.1)
    assert by_ftol.success and by_ftol.nit == solve(*data, FTOL).nit
    assert by_gtol.success and 0.01 < np.abs(by_gtol.jac).max() <= 0.1


@pytest.mark.quick
def test_a_jam_at_a_kink_is_no_success():
    def ridge(x):
        return 1 + 10 * jnp.abs(x[1] - x[0] ** 2) + jnp.abs(1 - x[0])

    for start in np.random.default_rng(0).uniform(-2, 0, (10, 2)):
        result = jaxcg.minimize(ridge, start, ftol=FTOL)
        assert result.fun < 1 + 10 * FTOL or not result.success


def test_a_batch_and_a_solver_take_it():
    data = regression(0, 200)
    expected, x0 = solve(*data, FTOL), np.zeros(200)
    solver = jaxcg.Solver(mean_square, ftol=FTOL)
    state = jax.lax.while_loop(
        lambda s: ~s.done, lambda s: solver.step(s, *data), solver.init(x0, *data)
    )
    options = {"in_axes": (0, None, None), "lanes": 2, "ftol": FTOL}
    batch = jaxcg.minimize_batch(mean_square, np.zeros((2, 200)), data, **options)
    for result in (state, jax.tree.map(lambda a: a[1], batch)):
        assert result.success and share_left(result.x, *data) <= 3 * FTOL
        assert int(result.njev) <= 1.2 * int(expected.njev)


@pytest.mark.parametrize("has_jac", [True, False])
def test_scipys_ftol_and_maxfun(has_jac):
    def run(**options):
        return scipy.optimize.minimize(
            lambda x: 1 + scipy.optimize.rosen(x),
            np.zeros(6),
            jac=scipy.optimize.rosen_der if has_jac else None,
            method=jaxcg.scipy_method,
            options=options,
        )

    loose = run(gtol=0, ftol=1e-3)
    assert loose.success and loose.fun < 1.001 and np.abs(loose.jac).max() > 0
    short = run(maxfun=30)
    assert short.status == Status.MAX_EVALS and "maxfun" in short.message
    assert 25 <= short.nfev <= (30 if has_jac else 60)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="ftol must be zero or more"):
        jaxcg.minimize(jnp.square, 1.0, ftol=-1)
    with pytest.raises(TypeError, match=r"ftol bounds the share.*gtol bounds the gradient"):
        jaxcg.minimize(jnp.square, 1.0, xtol=1e-3)
