"""Derivatives of a solution with respect to the data and to the bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg


def test_a_held_variable_follows_its_bound():
    def solve(upper):
        fun = lambda z: (z[0] - 3) ** 2 + (z[1] - z[0] / 2) ** 2  # noqa: E731
        return jaxcg.minimize(fun, np.zeros(2, np.float32), bounds=(None, [upper, None]))

    for mode in (jax.jacfwd, jax.jacrev):
        found = mode(lambda u: jnp.hstack([(r := solve(u)).x, r.fun, r.jac]))(np.float32(1))
        np.testing.assert_allclose(found, [1, 0.5, -4, 2, 0], atol=1e-5)


def outputs(theta):
    """Of a solve in which one variable is on each bound, and two are free."""
    matrix = np.random.default_rng(0).normal(size=(7, 4))

    def fun(x, weight):
        value = jnp.sum(jnp.cosh(0.3 * matrix @ (x - jnp.array([-3, 3, 0.2, 0]) * theta[0])))
        return value + weight * x @ x, jnp.prod(x)

    bounds = ([theta[1], -5, None, -5], [5, theta[2] ** 2, 5, None])
    result = jaxcg.minimize(fun, np.zeros(4), (theta[3],), has_aux=True, bounds=bounds)
    return jnp.hstack([result.x, result.fun, result.aux, result.jac[:2]])


def differences(function, theta, step=1e-5):
    columns = [function(theta + move) - function(theta - move) for move in step * np.eye(4)]
    return np.stack(columns, axis=-1) / (2 * step)


def test_both_modes_and_the_second_order_agree_with_differences():
    theta, solve, forward = (
        np.array([1, -0.5, 0.8, 0.1]),
        jax.jit(outputs),
        jax.jit(jax.jacfwd(outputs)),
    )
    np.testing.assert_array_equal(solve(theta)[:2], [-0.5, 0.8**2])
    np.testing.assert_allclose(forward(theta), differences(solve, theta), atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(theta), forward(theta), atol=1e-9)
    second = jax.jit(jax.hessian(outputs))(theta)
    np.testing.assert_allclose(second, differences(forward, theta), atol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.quick
def test_an_infinite_gradient_on_a_bound_spoils_nothing(mode):
    def solve(centre):
        fun = lambda z: jnp.sqrt(z[0]) + (z[1] - centre) ** 2  # noqa: E731
        return jaxcg.minimize(fun, np.ones(2), bounds=(0, 10), gtol=1e-9).x

    np.testing.assert_allclose(mode(solve)(2.0), [0, 1])


def test_a_batch_with_bounds_of_its_own():
    def total(uppers):
        options = {"in_axes": None, "bounds": (None, uppers), "bounds_axes": 0, "gtol": 1e-9}
        return jnp.sum(jaxcg.minimize_batch(lambda x: (x - 2) ** 2, 0.0, **options).x ** 2)

    np.testing.assert_allclose(jax.grad(total)(jnp.array([0.5, 1.0, 3.0])), [1, 2, 0])
