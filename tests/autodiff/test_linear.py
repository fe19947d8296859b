"""The linear solvers alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg._autodiff import _system
from jaxcg._autodiff._system import LargeSystem

pytestmark = pytest.mark.quick

SIZE = 20
BASIS = np.linalg.qr(np.random.default_rng(0).standard_normal((SIZE, SIZE)))[0]
RIGHT = BASIS.sum(axis=1)  # Equal parts of every eigenvector.


@functools.partial(jax.jit, static_argnames="is_small")
def solve_as(matrix, right, is_small):
    """Further variables that have no effect make the system one for conjugate gradients."""
    eps, extra = float(jnp.finfo(right.dtype).eps), 0 if is_small else 100
    matrix, right = jnp.pad(matrix, (0, extra)), jnp.pad(right, (0, extra))
    hessian_near = lambda _: lambda v: [matrix @ v[0]]  # noqa: E731
    system = _system.prepare(hessian_near, [0 * right], None, None, eps, jnp.asarray(True))
    found, holds = system.solve([right])
    return jnp.where(holds, found[0][:SIZE], jnp.nan)


@pytest.fixture(params=[True, False], ids=["small", "large"])
def solve(request):
    return functools.partial(solve_as, is_small=request.param)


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
    solve = functools.partial(solve_as, is_small=False)
    eigenvalues = scale * np.geomspace(1, condition, SIZE)
    found = solve(with_spectrum(eigenvalues).astype(dtype), RIGHT.astype(dtype))
    expected = BASIS @ (1 / eigenvalues)
    np.testing.assert_allclose(found, expected, atol=error * np.abs(expected).max())


def test_an_indefinite_system_is_solved_or_refused(solve):
    matrix = with_spectrum(np.arange(SIZE) - 2.5)
    found = solve(matrix, RIGHT)
    assert np.isnan(found).all() or np.allclose(found, np.linalg.solve(matrix, RIGHT), atol=1e-9)


@pytest.mark.parametrize("stray", [0, 1e-10])
def test_a_consistent_singular_system_gets_its_shortest_solution(solve, stray):
    matrix = with_spectrum(np.arange(SIZE))
    found = solve(matrix, RIGHT - (1 - stray) * BASIS[:, 0])
    np.testing.assert_allclose(found, np.linalg.pinv(matrix, 1e-10) @ RIGHT, atol=1e-8)


def test_rounding_in_a_singular_matrix_adds_nothing_along_its_null_direction():
    errors = []
    for random in map(np.random.default_rng, range(500)):
        basis = np.linalg.qr(random.standard_normal((SIZE, SIZE)))[0]
        matrix, right = (basis * np.arange(SIZE)) @ basis.T, basis[:, 1:].sum(axis=1)
        found = np.asarray(solve_as(matrix, right, is_small=False))
        errors.append(abs(found - basis[:, 1:] @ (1 / np.arange(1, SIZE))).max())
    assert np.max(errors) < 0.02


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("eigenvalues", [np.arange(SIZE), np.zeros(SIZE), np.full(SIZE, np.nan)])
def test_a_system_with_no_solution_gives_nan(solve, eigenvalues, dtype):
    assert np.isnan(solve(with_spectrum(eigenvalues).astype(dtype), RIGHT.astype(dtype))).all()


def test_too_few_iterations_give_nan():
    product = lambda v: [with_spectrum(np.arange(1, SIZE + 1)) @ v[0]]  # noqa: E731
    system = LargeSystem(product, product, list, 2.0**-52, most_products=jnp.int32(5))
    assert not system.solve([jnp.asarray(RIGHT)])[1]


def test_zero_gives_zero_whatever_the_matrix(solve):
    np.testing.assert_array_equal(solve(np.full((SIZE, SIZE), np.nan), np.zeros(SIZE)), 0)
