"""Counts, limits and the best point, against a log of the real calls; and what gets compiled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status

PROBLEMS = {
    "rosenbrock": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
    "ripples": lambda x: jnp.sum(0.1 * x**2 + jnp.sin(7 * x)),
    "ridge": lambda x: 10 * jnp.abs(x[1] - x[0] ** 2) + jnp.abs(1 - x[0]),
    "edge": lambda x: jnp.sum(x + (x + 2) ** 1.5),
}
CHOICES = {
    "auto": {},
    "hager-zhang": {"method": "hager-zhang", "gtol": 1e-7},
    "no probe": {
        "method": "prp+",
        "line_search": jaxcg.linesearch.strong_wolfe(probe=False),
        "gtol": 1e-7,
    },
}
VALUES, GRADIENTS = [], []


def logged(value):
    jax.debug.callback(lambda value: VALUES.append(float(value)), value)
    return value


@jax.custom_vjp
def watched(x):
    """Every backward pass goes through it: that of a gradient, and that of a product."""
    return x


def _backward(_, weights):
    jax.debug.callback(lambda _: GRADIENTS.append(1), weights)
    return (weights,)


watched.defvjp(lambda x: (watched(x), None), _backward)


@functools.partial(jax.jit, static_argnums=0)
def _solve(choice, problem, x0, max_evals):
    def fun(x):
        return logged(jax.lax.switch(problem, list(PROBLEMS.values()), watched(x)))

    return jaxcg.minimize(fun, x0, max_evals=max_evals, **CHOICES[choice])


def solve(choice, name, max_evals):
    VALUES.clear()
    GRADIENTS.clear()
    result = _solve(choice, list(PROBLEMS).index(name), np.array([-1.2, 1]), max_evals)
    jax.effects_barrier()
    return jax.device_get(result)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("choice", CHOICES)
def test_counts_are_the_real_calls(choice, name):
    result = solve(choice, name, 10**4)
    assert (result.nfev, result.njev) == (len(VALUES), len(GRADIENTS))
    assert result.status != Status.MAX_EVALS
    assert (result.nfev == result.njev) == (choice == "no probe")


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("choice", CHOICES)
def test_max_evals_is_a_true_bound_and_the_best_point_is_kept(choice, name):
    needed = solve(choice, name, 10**4).nfev
    for limit in range(1, min(needed, 30)):
        result = solve(choice, name, limit)
        assert len(VALUES) == result.nfev <= limit
        assert result.success or result.status == Status.MAX_EVALS, limit
        assert result.success or result.fun <= np.nanmin(VALUES) + 1e-12, limit


@pytest.mark.parametrize("name", ["ridge", "edge"])
@pytest.mark.parametrize("choice", CHOICES)
def test_a_failure_returns_the_best_point(choice, name):
    result = solve(choice, name, 10**4)
    assert not result.success and result.fun <= np.nanmin(VALUES) + 1e-12


def test_a_tolerance_below_the_noise_ends_with_a_failure():
    def fun(x):
        fixed = jax.lax.stop_gradient(x)
        noise_in_gradient = jnp.sum((x - fixed) * 1e-6 * jnp.sin(1e17 * fixed))
        return 1e3 + jnp.sum((x - 1) ** 2) + noise_in_gradient

    result = jaxcg.minimize(fun, np.linspace(2, 3, 30), gtol=1e-12)
    assert result.status in (Status.STALLED, Status.LINE_SEARCH_FAILED)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "gdshs", "gtol": 1e-5, "history": 3}], ids=str)
def test_two_copies_of_the_objective_and_no_host_call_on_any_platform(options):
    traces = []

    def fun(x):
        traces.append(1)
        return jnp.sum(jnp.arctan2(x["w"], 2) ** 2) + x["b"] ** 2

    with jax.enable_x64(False):
        solve = jax.jit(lambda x0: jaxcg.minimize(fun, x0, **options))
        x0 = {"w": jnp.ones((3, 2)), "b": jnp.ones(())}
        exported = jax.export.export(solve, platforms=["cuda", "tpu"])(x0)
    program = exported.mlir_module()
    assert len(traces) <= 2 and 1 <= program.count("stablehlo.atan2") <= 2
    assert "callback" not in program and "stablehlo.custom_call" not in program
