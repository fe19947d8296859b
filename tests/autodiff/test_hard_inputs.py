"""Derivatives of least squares on raw dates in float32, and gradients in a large shared array."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

COUNT, ROWS = 50, 200


@jax.jit
def slope_derivatives(designs, targets, starts, moves):
    """Along each move of the targets, in forward and in reverse mode.

    Each solve is given its solution, so that only the derivative is tested.
    """

    def one(problem):
        design, targets, start, move = problem

        def slope(targets):
            misfit = lambda b: jnp.sum((design @ b - targets) ** 2)  # noqa: E731
            return jaxcg.minimize(misfit, start, method="prp+", gtol=1e30).x[1]

        value, push = jax.linearize(slope, targets)
        return push(move), jax.linear_transpose(push, targets)(jnp.ones_like(value))[0]

    return jax.lax.map(one, (designs, targets, starts, moves))


def errors(columns, years, is_redundant=False, trend=0):
    """The relative errors of both modes, on designs with an intercept and decimal years."""
    random = np.random.default_rng(columns)
    designs = random.normal(size=(COUNT, ROWS, columns)).astype(np.float32)
    designs[..., 0], designs[..., 1] = 1, 2015 + years * random.random((COUNT, ROWS))
    if is_redundant:  # Indicators of two groups, which add up to the intercept.
        designs[..., 2] = designs[..., 2] > 0
        designs[..., 3] = 1 - designs[..., 2]
    targets, moves = random.normal(size=(2, COUNT, ROWS))
    moves += trend * ((designs[..., 1] - 2015) / years - 0.5)
    inverses = np.linalg.pinv(designs.astype(float), rcond=1e-13)
    starts = np.einsum("kij,kj->ki", inverses, targets)
    inputs = (a.astype(np.float32) for a in (designs, targets, starts, moves))
    forward, reverse = map(np.array, slope_derivatives(*inputs))
    exact = inverses[:, 1]
    sizes = np.linalg.norm(exact, axis=1)
    return (
        abs(forward - np.sum(exact * moves, axis=1)) / sizes,
        np.linalg.norm(reverse - exact, axis=1) / sizes,
    )


@pytest.mark.parametrize("columns", [5, 70])
@pytest.mark.parametrize("years", [1, 10])
def test_the_slope_on_years_has_its_derivative_in_both_modes(columns, years):
    """The move has a trend, for a derivative that happens to cancel may be lost in rounding."""
    assert np.max(errors(columns, years, trend=2)) < 0.03


@pytest.mark.parametrize(
    "design", [(5, 0.03), (5, 1, True), (70, 1), (70, 0.3), (70, 0.1), (70, 10, True)], ids=str
)
def test_in_harder_designs_it_is_right_or_nan(design):
    assert not np.any(np.array(errors(*design)) > 0.05)


def layer(shared, targets, mode):
    def fun(x, shared, target):
        return jnp.mean(jnp.exp(shared @ x) - jnp.log(target) * (shared @ x)) + x @ x

    options = {"method": "prp+", "gtol": 1e-5, "derivative_on_failure": mode, "schedule": "loop"}
    start = jnp.zeros_like(shared[0])
    result = jaxcg.minimize_batch(fun, start, (shared, targets), in_axes=(None, None, 0), **options)
    return jnp.sum(result.x) + jnp.sum(result.fun)


@pytest.mark.parametrize("columns", [50, 2500])
def test_the_gradient_in_a_shared_array_is_not_held_for_each_problem(columns):
    shared = jax.ShapeDtypeStruct((10**7 // columns, columns), np.float32)
    gradient = jax.jit(jax.grad(functools.partial(layer, mode="zero")))
    compiled = gradient.lower(shared, jax.ShapeDtypeStruct((256,), np.float32)).compile()
    each, samples = 4 * shared.size, 4 * 256 * shared.shape[0]
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * each + 12 * samples


def test_a_linear_system_with_no_solution_adds_nothing_to_that_gradient():
    def total(tilts):
        def fun(x, stiffness):
            return (x[0] + x[1]) ** 2 / 2 + stiffness * x[1] ** 2 / 2 - jnp.sum(tilts) * x[0]

        options = {"method": "prp+", "gtol": 1e-9, "derivative_on_failure": "zero"}
        return jnp.sum(
            jaxcg.minimize_batch(fun, np.zeros((2, 2)), np.arange(2.0), **options).x[:, 0]
        )

    np.testing.assert_allclose(jax.jit(jax.grad(total))(np.zeros(2000)), 2)


@pytest.mark.parametrize("mode", ["zero", "approximate"])
def test_problems_that_cannot_start_add_nothing_to_that_gradient(mode):
    shared = np.random.default_rng(0).normal(size=(400, 3))
    gradient = jax.jit(jax.grad(functools.partial(layer, mode=mode)))
    found = gradient(shared, np.array([2, np.nan, 0, 5, -1, np.inf]))
    np.testing.assert_allclose(3 * found, gradient(shared, np.array([2.0, 5] * 3)), atol=1e-12)
    assert np.all(found != 0)
