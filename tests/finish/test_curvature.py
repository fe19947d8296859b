"""The mathematics of products, factors, scales and linear solves, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg import _curvature

pytestmark = pytest.mark.quick


def symmetric(random, eigenvalues):
    rotation = np.linalg.qr(random.normal(size=(len(eigenvalues),) * 2))[0]
    return rotation * eigenvalues @ rotation.T


@jax.jit
def factors_of(matrix, shift, basis):
    hessian = _curvature.measure(lambda row: matrix @ row, basis, at_once=True)
    return hessian, _curvature.factor(hessian, shift)


@pytest.mark.parametrize("size", [1, 5, 20])
def test_the_factored_basis_makes_the_shifted_matrix_the_identity(size):
    for random in map(np.random.default_rng, range(20)):
        matrix, shift = symmetric(random, 10 ** random.uniform(-3, 3, size)), random.random(size)
        rows = np.eye(size) + np.tril(random.normal(size=(size, size)), -1) / size
        basis = _curvature.Basis(rows, np.linalg.inv(rows).T)
        hessian, (new, is_positive, *_) = jax.device_get(factors_of(matrix, shift, basis))
        assert is_positive
        np.testing.assert_allclose(hessian.diagonal, np.diag(matrix), rtol=1e-9)
        whitened = new.rows @ (matrix + np.diag(shift)) @ new.rows.T
        np.testing.assert_allclose(whitened, np.eye(size), atol=1e-8)
        np.testing.assert_allclose(new.inverse @ new.rows.T, np.eye(size), atol=1e-8)


def test_a_failed_factorisation_gives_a_direction_that_curves_down():
    for random in map(np.random.default_rng, range(20)):
        matrix = symmetric(random, np.r_[-random.random(), 1 + random.random(4)])
        zeros = np.zeros(5)
        factors = factors_of(matrix, zeros, _curvature.Basis.identity(zeros))[1]
        assert not factors.is_positive and factors.curvature < 0
        np.testing.assert_allclose(factors.downward @ matrix @ factors.downward, factors.curvature)


def test_measuring_again_resolves_in_float32_what_one_measurement_cannot():
    """The normal matrix of a day of Unix times has a scaled condition number of 2e10."""
    design = np.c_[np.ones(50), 1.7e9 + np.linspace(0, 86_400, 50)].astype("f4")
    basis, exact = _curvature.Basis.identity(design[0]), design.astype(float)
    for floor in (1e-6, 1e-13, 1e-13):
        hessian = _curvature.measure(
            lambda v: (jnp.asarray(design) @ v) @ design, basis, at_once=False
        )
        basis = _curvature.factor(hessian, floor * hessian.diagonal).basis
    images = exact @ np.asarray(basis.rows, float).T
    np.testing.assert_allclose(images.T @ images, np.eye(2), atol=0.02)


@jax.jit
def measured_again(old, new):
    """The count of products, and the error of the matrix in the basis that was fitted to `old`."""
    identity = _curvature.Basis.identity(old[0])
    hessian, factors = factors_of(old, 1e-20 * jnp.diag(old), identity)
    rows, eps = factors.basis.rows, np.finfo(float).eps
    again = _curvature.remeasure(lambda row: new @ row, factors.basis, hessian, True, eps)
    errors = again.hessian.matrix - rows @ new @ rows.T, again.hessian.diagonal / jnp.diag(new) - 1
    return again.products, *(jnp.max(abs(error)) for error in errors)


def test_a_hessian_is_kept_only_if_it_has_not_changed():
    for random in map(np.random.default_rng, range(50)):
        units = 10 ** random.uniform(-6, 6, 20)
        old = symmetric(random, 10 ** random.uniform(-3, 0, 20)) * np.outer(units, units)
        products, error, diagonal_error = measured_again(old, (1 + 1e-7) * old)
        assert products == _curvature.PROBES and max(error, diagonal_error) < 2e-7

        image = old @ (random.normal(size=20) / units)  # A thousandth more along one direction.
        new = old + 1e-3 * np.outer(image, image) / (image @ np.linalg.solve(old, image))
        products, error, diagonal_error = measured_again(old, new)
        assert products == _curvature.PROBES + 20 and max(error, diagonal_error) < 1e-10


def test_a_soft_direction_is_measured_although_the_rest_is_kept():
    for seed in range(50):
        firm = np.linspace(0.5, 1, 19)
        old, new = (symmetric(np.random.default_rng(seed), np.r_[s, firm]) for s in (1e-12, -1e-12))
        products, error, _ = measured_again(old, new)
        assert products == _curvature.PROBES + 1
        assert error < 0.01  # The old matrix is wrong by 2.


def test_scales_even_out_rows_in_any_units():
    @jax.jit
    def scales_of(matrix):
        sweeps = jnp.int32(_curvature.MOST_SWEEPS)
        return _curvature.equilibrate(lambda v: [matrix @ v[0]], [matrix[0]], sweeps)[0][0]

    for random in map(np.random.default_rng, range(10)):
        units = np.r_[0, 10 ** random.uniform(-6, 6, 99)]
        matrix = symmetric(random, random.uniform(0.1, 1, 100)) * np.outer(units, units)
        scales = np.asarray(scales_of(matrix))
        diagonal = (scales**2 * np.diag(matrix))[1:]
        assert scales[0] == 0 and diagonal.max() < 300 * diagonal.min() and diagonal.max() < 30


def test_conjugate_gradients_give_the_solution_and_its_gain_or_a_way_down():
    @jax.jit
    def solve(matrix, right):
        return _curvature.conjugate_gradients(
            lambda v: [matrix @ v[0]], [right], 1e-24, jnp.int32(200)
        )

    for random in map(np.random.default_rng, range(10)):
        eigenvalues, right = random.uniform(0.1, 1, 30), random.normal(size=30)
        matrix = symmetric(random, eigenvalues)
        end, expected = solve(matrix, right), np.linalg.solve(matrix, right)
        np.testing.assert_allclose(end.solution[0], expected, atol=1e-9)
        np.testing.assert_allclose(end.gain, right @ expected / 2)
        saddle = symmetric(random, np.r_[-0.01, eigenvalues[1:]])
        (direction,) = solve(saddle, right).direction
        assert direction @ saddle @ direction < 0


@pytest.mark.parametrize("kind", ["forward", "reverse", "differences"])
def test_each_kind_of_product_gives_the_closed_form(kind):
    random = np.random.default_rng(0)
    design, x, vector = random.normal(size=(8, 4)), random.random(4), random.normal(size=4)
    x[0] = 0  # On its bound.

    def evaluate(x):
        grad = jax.grad(lambda x: jnp.sum(jnp.exp(design @ x)))(x[0])
        return [jnp.where(jnp.all(x[0] >= 0), grad, jnp.nan)], None

    def clip(x):
        return [jnp.maximum(x[0], 0)]

    if kind == "differences":
        expansion = _curvature.expand_by_differences(evaluate, [x], [np.ones(4)], 2.0**-52, clip)
    else:
        expansion = _curvature.expand(evaluate, [x], in_reverse=kind == "reverse")
    expected = design.T @ (np.exp(design @ x) * (design @ vector))
    tolerance = 1e-4 if kind == "differences" else 1e-12
    np.testing.assert_allclose(expansion.hessian([jnp.asarray(vector)])[0], expected, tolerance)
