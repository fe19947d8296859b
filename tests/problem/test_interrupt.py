"""An eager solve runs in stretches, between which Python sees Ctrl-C."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._problem import _solve
from tests.problem._interrupt import assert_ctrl_c_ends

pytestmark = pytest.mark.quick

WEIGHTS = np.geomspace(1, 1e12, 20_000)


def slow(x):
    return jnp.sum(WEIGHTS * (x - 1) ** 2)


@pytest.mark.parametrize("progress", [False, True])
def test_ctrl_c_ends_a_solve_that_would_take_days(progress):
    def solve(max_iter):
        steepest_descent = {"method": "fr", "restart": jaxcg.Restart(every=1), "gtol": 0}
        x0 = np.zeros(WEIGHTS.size)
        return jaxcg.minimize(slow, x0, max_iter=max_iter, progress=progress, **steepest_descent)

    assert solve(3).nit == 3  # Compiled before the signal can arrive.
    assert_ctrl_c_ends(lambda: solve(2**30))
    assert solve(3).nit == 3


def test_the_length_of_a_stretch_changes_no_result(monkeypatch):
    def solve():
        fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1.5 - x[:-1]) ** 2)  # noqa: E731
        return jaxcg.minimize(fun, np.zeros(3), history=5)

    whole = solve()
    monkeypatch.setattr(_solve, "_STRETCH_SECONDS", 0)
    jax.tree.map(np.testing.assert_array_equal, solve(), whole)


def test_eager_progress_puts_no_call_to_the_host_in_the_loop(compilations):
    jaxcg.minimize(jnp.cosh, 1.0, method="hs")
    compilations.clear()
    assert jaxcg.minimize(jnp.cosh, 1.0, method="hs", progress=True).success
    assert not compilations  # It has run the same program.
