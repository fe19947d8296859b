"""A derivative is right or NaN, however the problem is conditioned; and what failures give."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from benchmarks import _raw_fits, derivatives

YEARS = np.linspace(2015, 2024, 40, dtype=np.float32)


def both_modes(function, theta):
    value, push = jax.linearize(function, theta)
    pull = jax.linear_transpose(push, theta)
    return push(jnp.ones_like(theta)), jax.vmap(pull)(jnp.eye(value.size, dtype=value.dtype))[0]


@pytest.mark.quick
def test_a_line_on_years():
    def solution(slope):
        heights = 10 + slope * (YEARS - 2015)
        misfit = lambda b: jnp.mean((b[0] + b[1] * YEARS - heights) ** 2)  # noqa: E731
        return jaxcg.minimize(misfit, np.zeros(2, np.float32)).x

    for found in jax.jit(lambda slope: both_modes(solution, slope))(np.float32(0.5)):
        np.testing.assert_allclose(found, [-2015, 1], rtol=1e-3)


@pytest.mark.parametrize(("dtype", "weight"), [(np.float32, 1e6), (np.float64, 1e13)])
@pytest.mark.parametrize("others", [0, 100])
def test_a_stiff_penalty(dtype, weight, others):
    """With further variables it is left to conjugate gradients, which may give up."""

    def outputs(a):
        def fun(x):
            penalty = weight * (x[0] + x[1] - a) ** 2
            return (x[0] - a) ** 2 + (x[1] + a) ** 2 + penalty + jnp.sum(x[2:] ** 2)

        result = jaxcg.minimize(fun, np.zeros(2 + others, dtype))
        return jnp.append(result.x[:2], result.fun)

    jacobians = jax.jit(lambda a: both_modes(outputs, a))
    for a in (1.0, 0.7):
        for found in jacobians(dtype(a)):
            assert found[2] == pytest.approx(a, rel=0.01)
            if not (others and np.isnan(found[:2]).all()):
                np.testing.assert_allclose(found[:2], [1.5, -0.5], rtol=0.01)


def test_regressions_on_raw_columns_in_float32():
    fits = [_raw_fits.generate(24 * turn + 12 + model) for turn in range(4) for model in range(6)]
    assert np.max([derivatives.errors(fit) for fit in fits]) < 0.03


@pytest.mark.parametrize("size", [3, 80])
def test_a_matrix_whose_products_lose_the_digits_gives_no_wrong_number(size):
    random = np.random.default_rng(size)

    @jax.jit
    def tangent(matrix, move):
        def solution(centre):
            bowl = lambda x: (x - centre) @ matrix @ (x - centre)  # noqa: E731
            return jaxcg.minimize(bowl, jnp.zeros_like(move), gtol=1.0, method="prp+").x

        return jax.jvp(solution, (jnp.zeros_like(move),), (move,))[1]

    for condition in np.geomspace(1e2, 1e6, 13):
        basis = np.linalg.qr(random.normal(size=(size, size)))[0]
        matrix = (basis * np.append(1 / condition, random.uniform(0.1, 1, size - 1))) @ basis.T
        move = (basis[:, 0] + basis[:, 1]).astype(np.float32)
        error = np.abs(tangent(matrix.astype(np.float32), move) - move).max() / np.abs(move).max()
        assert error < 0.03 or (np.isnan(error) and condition > 1e4), condition


def layer(weight, targets, mode, max_iter=100):
    """Each solution is log(weight * target). A negative target has none, and NaN cannot start."""
    return jaxcg.minimize_batch(
        lambda x, target: jnp.exp(x) - weight * target * x,
        0.0,
        targets,
        in_axes=(None, 0),
        derivative_on_failure=mode,
        gtol=1e-10,
        max_iter=max_iter,
    )


@functools.partial(jax.jit, static_argnums=0)
def layer_derivatives(mode, targets, max_iter):
    def totals(weight):
        result = layer(weight, targets, mode, max_iter)
        return jnp.stack([jnp.sum(result.x), jnp.sum(result.fun)])

    return layer(2.0, targets, mode, max_iter).x, both_modes(totals, 2.0)


def test_zero_leaves_out_each_kind_of_failure():
    for found in layer_derivatives("zero", np.array([1, -1, np.nan, 3]), 100)[1]:
        np.testing.assert_allclose(found, [2 / 2, -np.log(2) - 3 * np.log(6)])


def test_approximate_takes_the_point_reached_for_the_solution():
    targets = np.array([1, 20, np.nan, 3])
    x, modes = layer_derivatives("approximate", targets, 1)
    assert abs(x[1] - np.log(40)) > 1e-4
    for found in modes:
        np.testing.assert_allclose(found, [np.nansum(targets / np.exp(x)), -np.nansum(targets * x)])


@pytest.mark.parametrize("mode", ["zero", "approximate"])
def test_a_layer_with_a_failing_problem_trains(mode):
    targets = np.array([1, 2, np.nan, 3])

    def loss(weight):
        x = layer(weight, targets, mode).x
        return jnp.sum((x - np.log(np.nan_to_num(1.5 * targets, nan=1))) ** 2)

    weight = jax.lax.fori_loop(0, 40, lambda _, w: w - 0.2 * jax.grad(loss)(w), 1.0)
    np.testing.assert_allclose(weight, 1.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("mode", "expected"), [("nan", np.nan), ("zero", 0), ("approximate", 0.25)]
)
def test_the_keyword_covers_a_linear_system_with_no_solution(mode, expected):
    """The sum of the two variables is determined, but a tilt of one makes the minimiser jump."""

    def solution(tilt):
        fun = lambda x: (x[0] + x[1]) ** 2 / 2 - tilt * x[0]  # noqa: E731
        options = {"gtol": 1e-9, "method": "prp+", "derivative_on_failure": mode}
        return jaxcg.minimize(fun, np.zeros(2), **options).x[:1]

    for found in jax.jit(lambda tilt: both_modes(solution, tilt))(0.0):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_an_unknown_mode_is_named():
    with pytest.raises(ValueError, match="Did you mean 'zero'"):
        jaxcg.minimize(jnp.cosh, 1.0, derivative_on_failure="zeros")


def test_a_rule_for_reverse_mode_alone_serves_both_modes_and_a_batch():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda a: (exp(a), a), lambda a, bar: (bar * exp(a),))

    def outputs(theta):
        def fun(x, target):
            return exp(x) - exp(2 * theta) * target * x

        result = jaxcg.minimize_batch(fun, 0.0, np.array([1.0, 3.0]), in_axes=(None, 0), gtol=1e-10)
        return jnp.append(result.x, result.fun)

    for found in jax.jit(lambda theta: both_modes(outputs, theta))(0.0):
        np.testing.assert_allclose(found, [2, 2, 0, -6 * np.log(3)], atol=1e-8)
