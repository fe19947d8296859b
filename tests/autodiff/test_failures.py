"""Failed solves, singular Hessians, and the options of the linear solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

# The smallest program that solves to full accuracy, where the solver is not what is tested.
minimize = functools.partial(jaxcg.minimize, method="prp+", gtol=1e-10)


def jacobians(function, theta):
    """The Jacobian in forward and in reverse mode, from one solve."""
    value, push = jax.linearize(function, theta)
    pull = jax.linear_transpose(push, theta)
    forward = jax.vmap(push, out_axes=1)(jnp.eye(theta.size))
    return forward, jax.vmap(pull)(jnp.eye(value.size))[0]


@pytest.fixture(scope="module")
def limited():
    """The Jacobians of x, fun and aux under a limit on iterations."""

    def fun(x, theta):
        return jnp.sum(jnp.cosh(x - 1) + theta * x**2), theta[0] * x[1]

    def outputs(max_iter, theta):
        result = minimize(fun, np.zeros(2), theta, max_iter=max_iter, has_aux=True)
        return jnp.append(result.x, jnp.stack([result.fun, result.aux]))

    theta = np.array([1.0, 30.0])
    return jax.jit(lambda max_iter: jacobians(lambda t: outputs(max_iter, t), theta))


def test_the_two_modes_agree_after_a_success(limited):
    forward, reverse = limited(100)
    np.testing.assert_allclose(forward, reverse, rtol=1e-9, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("max_iter", [0, 1])
def test_every_derivative_of_a_failed_solve_is_nan(limited, max_iter):
    forward, reverse = limited(max_iter)
    assert np.isnan(forward).all()
    assert np.isnan(reverse).any(axis=1).all()


def test_a_loss_can_leave_out_the_failed_members_of_a_batch():
    def loss(theta, masked):
        def solve(max_iter):
            fun = lambda x: jnp.exp(x) - theta * x  # noqa: E731
            return minimize(fun, 0.0, max_iter=max_iter)

        result = jax.vmap(solve)(jnp.array([1, 100]))
        return jnp.sum(jnp.where(result.success | ~masked, result.x + result.fun, 0))

    gradient = jax.jit(jax.grad(loss))
    np.testing.assert_allclose(gradient(5.0, True), 1 / 5 - np.log(5))
    assert np.isnan(gradient(5.0, False))


def test_a_symmetry_leaves_the_derivatives_of_invariants_right():
    def springs(x, lengths):
        """Three points on a line, which may slide, and one on a circle, which may turn."""
        radius = jnp.linalg.norm(x[3:])
        return jnp.sum((jnp.append(jnp.diff(x[:3]), radius) - lengths) ** 2)

    def outputs(lengths):
        x = minimize(springs, np.array([0, 0.3, 0.9, 0.6, 0.7]), lengths).x
        return jnp.stack([x[2] - x[0], jnp.sum(x[3:] ** 2), x[0]])

    forward, reverse = jax.jit(lambda t: jacobians(outputs, t))(np.array([1.0, 2.0, 3.0]))
    for jacobian in (forward, reverse):
        np.testing.assert_allclose(jacobian[:2], [[1, 1, 0], [0, 0, 6]], atol=1e-9)
    # A position is not determined. The least motion keeps the centre of the three in place.
    np.testing.assert_allclose(forward[2], [-2 / 3, -1 / 3, 0], atol=1e-9)
    assert np.isnan(reverse[2]).any()


@pytest.mark.parametrize("points", [6, 25])
def test_so_does_a_rotation_that_an_inexact_solve_leaves_slightly_curved(points):
    """Springs join all pairs of points in space. The first one's length is the invariant."""
    first, second = np.triu_indices(points, 1)

    def lengths(x):
        return jnp.linalg.norm(x[first] - x[second], axis=1)

    @jax.jit
    def errors(x, offsets):
        def solution(rest):
            energy = lambda x: jnp.sum((lengths(x) - rest) ** 2)  # noqa: E731
            return lengths(minimize(energy, x + offsets, gtol=1e-5).x)[0]

        jacobian = jax.jacfwd(lengths)(x).reshape(len(first), -1)
        exact = jacobian[0] @ jnp.linalg.pinv(jacobian, rtol=1e-10)
        return jax.grad(solution)(lengths(x)) - exact

    for x, offsets in np.random.default_rng(0).normal(size=(50, 2, points, 3)):
        np.testing.assert_allclose(errors(x, 0.03 * offsets), 0, atol=0.01)


def test_the_tolerance_and_the_preconditioner_reach_the_linear_solve():
    curvatures = np.geomspace(1, 100, 30)

    @jax.jit
    def error(rtol, diagonal):
        def total(theta):
            result = minimize(
                lambda x: jnp.sum(curvatures * x**2 / 2 - theta * x),
                np.zeros(30),
                preconditioner=lambda v: v / diagonal,
                derivative_rtol=rtol,
            )
            return jnp.sum(result.x)

        residual = curvatures * jax.grad(total)(np.ones(30)) - 1
        return jnp.linalg.norm(residual) / np.sqrt(30)

    assert 1e-4 < error(0.1, np.ones(30)) <= 0.1
    assert error(1e-10, np.ones(30)) <= 1e-10
    assert error(0.1, curvatures) < 1e-14


@pytest.mark.parametrize("rtol", [0.0, -1e-3, 1.0, np.nan, "tight"])
def test_a_bad_tolerance_is_named(rtol):
    with pytest.raises((ValueError, TypeError), match="derivative_rtol"):
        minimize(jnp.cosh, 1.0, derivative_rtol=rtol)
