"""The linear solver alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg._autodiff import _linear

pytestmark = pytest.mark.quick

SIZE = 20
BASIS = np.linalg.qr(np.random.default_rng(0).standard_normal((SIZE, SIZE)))[0]
RIGHT = BASIS.sum(axis=1)  # Equal parts of every eigenvector.


@jax.jit
def solve(matrix, right, max_iter=10_000):
    eps = float(jnp.finfo(right.dtype).eps)
    found, holds = _linear.solve(lambda v: [matrix @ v[0]], list, [right], None, eps, max_iter)
    return jnp.where(holds, found[0], jnp.nan)


def with_spectrum(eigenvalues):
    return (BASIS * eigenvalues) @ BASIS.T


@pytest.mark.parametrize(
    ("dtype", "condition", "scale", "error"),
    [
        (np.float64, 10, 1, 1e-11),
        (np.float64, 1e9, 1, 1e-6),
        (np.float32, 1e4, 1, 2e-3),
        (np.float32, 10, 1e-20, 1e-4),
        (np.float32, 10, 1e20, 1e-4),
    ],
)
def test_it_is_as_accurate_as_the_condition_allows(dtype, condition, scale, error):
    eigenvalues = scale * np.geomspace(1, condition, SIZE)
    found = solve(with_spectrum(eigenvalues).astype(dtype), RIGHT.astype(dtype))
    expected = BASIS @ (1 / eigenvalues)
    np.testing.assert_allclose(found, expected, atol=error * np.abs(expected).max())


def test_an_indefinite_system_is_solved():
    matrix = with_spectrum(np.arange(SIZE) - 2.5)
    np.testing.assert_allclose(solve(matrix, RIGHT), np.linalg.solve(matrix, RIGHT), atol=1e-9)


@pytest.mark.parametrize("stray", [0, 1e-10])
def test_a_consistent_singular_system_gets_its_shortest_solution(stray):
    matrix = with_spectrum(np.arange(SIZE))
    found = solve(matrix, RIGHT - (1 - stray) * BASIS[:, 0])
    np.testing.assert_allclose(found, np.linalg.pinv(matrix, 1e-10) @ RIGHT, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("eigenvalues", [np.arange(SIZE), np.zeros(SIZE), np.full(SIZE, np.nan)])
def test_a_system_with_no_solution_gives_nan(eigenvalues, dtype):
    assert np.isnan(solve(with_spectrum(eigenvalues).astype(dtype), RIGHT.astype(dtype))).all()


def test_too_few_iterations_give_nan():
    assert np.isnan(solve(with_spectrum(np.arange(1, SIZE + 1)), RIGHT, 5)).all()


def test_zero_gives_zero_whatever_the_matrix():
    np.testing.assert_array_equal(solve(np.full((SIZE, SIZE), np.nan), np.zeros(SIZE)), 0)
