"""Objectives that ignore the length of `x`. A long `x` meets no `gtol`, and zero is no edge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from scipy.spatial.transform import Rotation

import jaxcg

GRID, SPACING = np.linspace(-10, 10, 400, retstep=True)
DIAGONAL, BESIDE = 1 / SPACING**2 + GRID**2 / 2, -0.5 / SPACING**2


def rayleigh_quotient(u):
    return (jnp.sum(DIAGONAL * u * u) + 2 * BESIDE * u[1:] @ u[:-1]) / (u @ u)


@pytest.mark.parametrize("method", ["dai-kou", "prp+"])
def test_a_rayleigh_quotient_gets_its_least_value(method):
    least = scipy.linalg.eigvalsh_tridiagonal(DIAGONAL, np.full(399, BESIDE))[0]
    solve = jax.jit(lambda u: jaxcg.minimize(rayleigh_quotient, u, method=method, gtol=1e-6))
    for start in np.random.default_rng(0).normal(size=(6, 400)):
        result = solve(start / np.linalg.norm(start))
        assert result.success
        assert result.fun == pytest.approx(least, abs=1e-8)


def test_an_objective_that_only_starts_like_one_keeps_its_gtol():
    """Its first gradient is orthogonal to `x`, which then grows a thousandfold."""

    def fun(x):
        return (x[0] - 1) ** 2 + (x[1] - 1000) ** 4

    result = jaxcg.minimize(fun, [1.0, 0.0], method="prp+", gtol=1.0, history=50)
    norms = result.history.grad_norm[: result.nit]
    assert result.success and (norms[:-1] > 1).all() and 1 / 250 < norms[-1] <= 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_small_rayleigh_quotient_succeeds_with_no_options(dtype):
    """It is level all the way to zero, where it is 0 / 0. That must not pass for a tail."""
    random = np.random.default_rng(0)
    matrices = random.normal(size=(50, 6, 6)).astype(dtype)
    matrices += matrices.mT.copy()
    starts = random.normal(size=(50, 6)).astype(dtype)
    result = jaxcg.minimize_batch(lambda u, a: u @ a @ u / (u @ u), starts, matrices)
    assert result.success.sum() >= 48
    least = np.linalg.eigvalsh(matrices.astype(float))[:, 0]
    np.testing.assert_allclose(result.fun, least, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normalised_weights_succeed_although_some_are_zero(dtype):
    """What is left of those weights must not pass for an edge on the way to zero."""
    designs = np.random.default_rng(0).normal(size=(60, 60, 4))
    measured = designs @ [1, -0.3, 0.5, 0]

    def fun(w, design, measured):
        return jnp.sum((design @ (w * w / jnp.sum(w * w)) - measured) ** 2)

    data = designs.astype(dtype), measured.astype(dtype)
    result = jaxcg.minimize_batch(fun, np.ones(4, dtype), data, in_axes=(None, 0, 0))
    assert result.success.sum() >= 57
    for value, design, y in zip(result.fun, designs, measured, strict=True):
        # A heavy row makes the shares add up to one.
        _, norm = scipy.optimize.nnls(np.r_[design, np.full((1, 4), 1e5)], np.r_[y, 1e5])
        assert value == pytest.approx(norm**2, rel=1e-5)


def test_shares_that_are_not_normalised_succeed():
    """At the minimum `x` lies along its flat direction, which must not make all others flat."""
    counts = np.random.default_rng(0).integers(1, 50, (1000, 12)).astype(np.float32)

    def fun(p, counts):
        return counts.sum() * jnp.log(p.sum()) - jnp.sum(counts * jnp.log(p))

    result = jaxcg.minimize_batch(fun, np.ones(12, np.float32), counts, in_axes=(None, 0))
    assert result.success.sum() >= 995
    shares = result.x / result.x.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(shares, counts / counts.sum(axis=1, keepdims=True), rtol=1e-3)


def test_a_rotation_as_a_quaternion_of_any_length_succeeds():
    """A restart from there must not measure its Hessian in the basis of the singular one."""
    random = np.random.default_rng(0)
    points = random.normal(size=(600, 20, 3))
    turned = points[..., [1, 2, 0]] + 0.05 * random.normal(size=points.shape)

    def fun(q, points, turned):
        q = q / jnp.linalg.norm(q)
        twice = 2 * jnp.cross(q[None, 1:], points)
        return jnp.sum((points + q[0] * twice + jnp.cross(q[None, 1:], twice) - turned) ** 2)

    data, start = (points.astype("f4"), turned.astype("f4")), np.float32([1, 0, 0, 0])
    result = jaxcg.minimize_batch(fun, start, data, in_axes=(None, 0, 0))
    assert result.success.sum() >= 588
    least = [Rotation.align_vectors(b, a)[1] ** 2 for a, b in zip(points, turned, strict=True)]
    np.testing.assert_allclose(result.fun, least, rtol=1e-4)
