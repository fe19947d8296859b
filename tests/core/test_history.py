"""What a researcher can see of a solve: β, the restarts, the counts and the values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = pytest.mark.quick

WEIGHTS = np.array([1.0, 3.0, 7.0, 20.0])


def bowl(x):
    return jnp.sum(WEIGHTS * jnp.cosh(x - 1))


@jax.jit
def with_formula(weights):
    """β is a weighted sum of Fletcher and Reeves's, the ratio of the values and a constant."""

    def formula(p):
        return weights @ jnp.stack([p.g_g / p.g0_g0, p.f / p.f0 / 100, jnp.ones_like(p.f)])

    options = {"gtol": 1e-6, "history": 400, "norm": 2, "restart": jaxcg.Restart(every=3)}
    return jaxcg.minimize(bowl, np.zeros(4), method=formula, **options)


def test_beta_is_the_formulas_and_a_restart_shows():
    history = with_formula(np.array([1.0, 0, 0])).history
    expected = (history.grad_norm[1:6] / history.grad_norm[:5]) ** 2
    np.testing.assert_allclose(history.beta[1:6], expected, equal_nan=False)
    np.testing.assert_array_equal(history.restarted[:6], [0, 0, 1, 0, 0, 1])


def test_a_formula_sees_the_last_two_values():
    history = with_formula(np.array([0, 1.0, 0])).history
    values = np.append(bowl(np.zeros(4)), history.fun[:5])
    np.testing.assert_allclose(history.beta[:5], values[1:] / values[:-1] / 100, equal_nan=False)


def test_a_formula_that_returns_nan_shows_although_the_solve_succeeds():
    result = with_formula(np.array([1.0, 0, np.nan]))
    assert result.success and result.nit > 5
    assert np.isnan(result.history.beta).all()
    np.testing.assert_array_equal(result.history.restarted[: result.nit], 1)


def test_the_counts_run_up_to_the_results():
    result = with_formula(np.array([1.0, 0, 0]))
    history, nit = result.history, int(result.nit)
    for counts, total in ((history.nfev, result.nfev), (history.njev, result.njev)):
        assert (np.diff(counts[:nit]) > 0).all() and counts[nit - 1] == int(total)
        assert np.isnan(counts[nit:]).all()
