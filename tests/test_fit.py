"""`fit`, against SciPy's `curve_fit`, closed forms and the scatter of simulated fits."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg._base import _device

T = np.linspace(0, 3000, 30)
START = np.array([1500, 1e-3, 50])
SIGMA = np.linspace(20, 5, 30)


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def curves(count, seed=0):
    """Noisy decays, in which a third of the samples are missing."""
    random = np.random.default_rng(seed)
    truth = random.uniform([1000, 1e-3, 0], [3000, 3e-3, 100], (count, 3))
    y = decay(truth.T[..., None], T, np) + SIGMA * random.normal(size=(count, len(T)))
    return np.where(random.random(y.shape) < 1 / 3, np.nan, y)


@pytest.mark.parametrize("sigma", [None, SIGMA], ids=["scaled", "absolute"])
def test_it_agrees_with_curve_fit(sigma):
    y = curves(50)
    fits = jax.device_get(jaxcg.fit(decay, START, y, T, sigma))
    assert fits.valid.all()
    for fit, samples in zip(fits, y, strict=True):
        kept = ~np.isnan(samples)
        x, covariance = scipy.optimize.curve_fit(
            lambda t, *p: decay(p, t, np),
            *(T[kept], samples[kept], START),
            sigma=None if sigma is None else sigma[kept],
            absolute_sigma=sigma is not None,
            jac=lambda t, a, k, _: np.stack([np.exp(-k * t), -a * t * np.exp(-k * t), t**0], 1),
            ftol=1e-14,
            xtol=1e-14,
        )
        assert fit.dof == kept.sum() - 3
        np.testing.assert_allclose(fit.x, x, rtol=5e-5)
        np.testing.assert_allclose(fit.stderr, np.diag(covariance) ** 0.5, rtol=5e-5)
        np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)


def test_a_curve_with_too_few_samples_is_not_valid_and_spoils_no_other():
    y = curves(50)
    whole = jaxcg.fit(decay, START, y, T)
    y[0], y[1, 3:], y[1, :3] = np.nan, np.nan, [1000, 800, 650]
    fits = jaxcg.fit(decay, START, y, T)
    assert fits.valid.tolist() == [False] * 2 + [True] * 48 and fits.dof[:2].tolist() == [-3, 0]
    np.testing.assert_array_equal(fits[2:].stderr, whole[2:].stderr)


def test_a_map_keeps_its_axes_and_a_repeated_call_compiles_nothing(compilations):
    y = curves(50)
    flat = jaxcg.fit(decay, START, y, T)
    masked = np.ma.masked_array(np.nan_to_num(y), np.isnan(y)).reshape(5, 10, -1)
    fits = jaxcg.fit(decay, START, masked, T)
    assert isinstance(fits[1], jaxcg.Fit) and fits.covariance.shape == (5, 10, 3, 3)
    np.testing.assert_array_equal(fits[1, 2].stderr, flat[12].stderr)
    assert len(fits[fits.dof > 17]) == np.sum(flat.dof > 17) and "50 of 50" in str(fits)
    compilations.clear()
    jaxcg.fit(lambda p, t: decay(p, t), 1.1 * START, 2 * masked, T)
    assert not compilations


def test_starts_arguments_and_sigma_can_differ_between_curves():
    random = np.random.default_rng(0)
    t, y = random.normal(size=(2, 2, 3, 8))
    sigma, starts = random.uniform(1, 2, (2, 3, 1)), random.normal(size=(2, 3, 1))
    fits = jaxcg.fit(lambda p, t: p.reshape(()) * t, starts, y, t, sigma, in_axes=0)
    np.testing.assert_allclose(fits.x[..., 0], np.sum(t * y, -1) / np.sum(t * t, -1))
    np.testing.assert_allclose(fits.stderr, sigma / np.linalg.norm(t, axis=-1, keepdims=True))


def test_the_pulls_of_poisson_fits_have_a_spread_of_one():
    t, truth = np.linspace(0, 5, 40, dtype=np.float32), np.float32([60, 1.2, 3])
    counts = np.random.default_rng(0).poisson(decay(truth, t, np), (10_000, len(t)))
    fits = jaxcg.fit(decay, np.float32([40, 1, 5]), counts, t, loss="poisson")
    assert fits.valid.all() and (counts == 0).any() and fits.stderr.dtype == np.float32
    pulls = (np.asarray(fits.x) - truth) / np.asarray(fits.stderr)
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=0.05)


def test_one_fit_prints_pickles_and_leaves_a_held_variable_out():
    def line(p):
        return p["offset"] + p["slope"] * np.arange(4.0), p["offset"]

    start, bounds = {"offset": 0, "slope": 1}, ({"slope": 0}, None)
    fit = jaxcg.fit(line, start, [6, 3, 2, 1], bounds=bounds, has_aux=True)
    assert fit.aux == pytest.approx(3)
    assert str(pickle.loads(pickle.dumps(fit))).splitlines() == [
        "variable            value     stderr",
        "x['offset']             3       1.08",
        "x['slope']              0        nan  held by a bound",
        "fun: 14, dof: 3, valid: True",
    ]
    failed = jaxcg.fit(line, start, [6, 3, 2, np.inf], bounds=bounds, has_aux=True)
    assert not failed.valid and failed.message in str(failed)


def test_a_batch_has_derivatives_under_jit():
    y = np.array([[1, 2, np.nan, 6], [np.nan] * 4, [0, 1, 2, 3]])

    def total(y, sigma):
        options = {"method": "prp+", "gtol": 1e-10, "derivative_on_failure": "zero"}
        fits = jaxcg.fit(lambda mean: jnp.full(4, mean), 0.0, y, sigma=sigma, **options)
        return jnp.sum(jnp.where(fits.valid, fits.x + fits.stderr, 0))

    by_y, by_sigma = jax.jit(jax.grad(total, (0, 1)))(y, 2.0)
    np.testing.assert_allclose(by_y, np.isfinite(y) / np.array([[3], [1], [4]]), atol=1e-12)
    np.testing.assert_allclose(by_sigma, 3**-0.5 + 4**-0.5)


def test_a_sharded_batch_gives_the_same():
    rows = jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows"))
    y = np.random.default_rng(0).normal(size=(300, 4))
    fits = jaxcg.fit(lambda mean: jnp.full(4, mean), 0.0, jax.device_put(y, rows), gtol=1e-9)
    np.testing.assert_allclose(fits.stderr, y.std(axis=1, ddof=1) / 2)


def test_a_million_fits_keep_within_the_memory_budget(monkeypatch):
    """The data take half of the budget, and all their Jacobians would take more than the whole."""
    budget, t = 2**28, T.astype(np.float32)
    monkeypatch.setattr(_device, "budget", lambda device: budget)
    fit = jax.jit(lambda y: jaxcg.fit(decay, START.astype(np.float32), y, t))
    compiled = fit.lower(jax.ShapeDtypeStruct((10**6, len(t)), np.float32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < budget
    assert "lapack" not in compiled.as_text()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.ones((30, 4))}, r"shape \(30,\), but y has shape \(30, 4\).*to the front"),
        ({"y": 1.0}, "but y has shape"),
        ({"y": ["a"] * 30}, "array of numbers"),
        ({"y": 1j * T}, "both real or both complex"),
        ({"y": np.ones((4, 30)), "in_axes": (None, 0)}, "Mark what is shared with None"),
        ({"y": np.ones((4, 30)), "sigma": np.ones(4)}, r"sigma\[..., None\]"),
        ({"sigma": 0}, "positive and finite.*make it NaN in y"),
        ({"sigma": T - 1}, "it holds -1"),
        ({"y": T - 1, "loss": "poisson"}, "background"),
        ({"sigma": 1, "loss": "poisson"}, "takes no sigma"),
        ({"loss": "poison"}, "Did you mean 'poisson'"),
        ({"model": lambda p, t: (t, p)}, "has_aux=True"),
        ({"x0": 1j * START}, "real and imaginary"),
        ({"jac": True}, "custom_jvp"),
        ({"maxiter": 3}, "fit has no keyword 'maxiter'. Did you mean 'max_iter'"),
    ],
)
def test_bad_input_is_told_its_cure(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.fit(**{"model": decay, "x0": START, "y": T, "args": T} | changes)
