"""Derivatives of solutions that are known in closed form."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxcg

A = np.array([[2.0, 0.5, 0.0], [-0.3, 1.0, 0.4], [0.2, 0.1, 1.5]])
THETA = np.array([2.0, 3.0, 0.5])
START = {"pair": np.zeros(2), "single": 0.0}
MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev}

# The smallest program that solves to full accuracy, where the solver is not what is tested.
minimize = functools.partial(jaxcg.minimize, method="prp+", gtol=1e-10)

assert_close = functools.partial(chex.assert_trees_all_close, rtol=1e-7, atol=1e-9)


def coupled(x, theta):
    """Least where `A x = log θ`."""
    u = A @ jnp.append(x["pair"], x["single"])
    return jnp.sum(jnp.exp(u) - theta * u), {"product": theta * u, "count": jnp.sum(u > 0)}


def exact(theta):
    u = jnp.log(theta)
    x = np.linalg.inv(A) @ u
    return {"pair": x[:2], "single": x[2]}, jnp.sum(theta - theta * u), theta * u


def by_args(theta):
    result = jaxcg.minimize(coupled, START, theta, has_aux=True)
    return result.x, result.fun, result.aux["product"]


def by_closure(theta):
    result = minimize(lambda x: coupled(x, theta), START, has_aux=True)
    return result.x, result.fun, result.aux["product"]


def two_orders(function, outer, inner):
    """The second derivative and the first."""
    return outer(lambda theta: (inner(function)(theta),) * 2, has_aux=True)


@pytest.mark.parametrize(("outer", "inner"), [("forward", "reverse"), ("reverse", "forward")])
def test_first_and_second_derivatives_of_x_fun_and_aux(outer, inner):
    solution = by_args if outer == "forward" else by_closure
    found = jax.jit(two_orders(solution, MODES[outer], MODES[inner]))(THETA)
    assert_close(found, jax.jit(two_orders(exact, jax.jacfwd, jax.jacfwd))(THETA))


def test_grad_of_vmap_of_jit():
    thetas = np.stack([THETA, 2 * THETA])

    def total(solution):
        return lambda thetas: jnp.sum(jax.vmap(jax.jit(solution))(thetas)[0]["pair"])

    assert_close(jax.grad(total(by_closure))(thetas), jax.grad(total(exact))(thetas))


def test_a_cotangent_may_have_any_size():
    def solution(theta):
        return minimize(lambda x: jnp.sum(jnp.exp(x) - theta * x), 0 * theta, gtol=1e-5).x

    theta, sizes = THETA.astype(np.float32), np.float32([1e-30, 1, 1e30, 0])

    def pulled_back(size):
        return jax.vjp(solution, theta)[1](jnp.full(3, size))[0]

    found = jax.jit(jax.vmap(pulled_back))(sizes)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, sizes[:, None] / theta[None], rtol=1e-4)


def twisted(z, c):
    """A complex objective whose Hessian mixes real and imaginary parts."""
    w = z + (0.3 + 0.2j) * jnp.conj(z[::-1])
    return jnp.sum(jnp.abs(w - c) ** 2)


def test_complex_derivatives_are_those_of_the_closed_form():
    def closed_form(c):
        k = 0.3 + 0.2j
        return (c - k * jnp.conj(c[::-1])) / (1 - abs(k) ** 2)

    def solution(c):
        return minimize(twisted, np.zeros(2, complex), c).x

    def both_modes(function, c, v):
        z, push = jax.linearize(function, c)
        return z, push(v), jax.linear_transpose(push, c)(v)

    c, v = np.array([1 + 2j, -0.5 + 1j]), np.array([0.3 - 1j, 2 + 0.7j])
    found = jax.jit(functools.partial(both_modes, solution))(c, v)
    assert_close(found, both_modes(closed_form, c, v))


def test_a_complex_fit_with_no_residual_has_a_derivative():
    def solution(c):
        return minimize(lambda z: jnp.abs(z - c) ** 2, 1 + 2j).x

    assert_close(jax.jvp(solution, (1 + 2j,), (3 - 1j,)), (1 + 2j, 3 - 1j))


def test_check_grads_to_second_order_on_a_complex_objective():
    def fun(z, c):
        return twisted(z, c) + 0.1 * jnp.sum((z.real * z.imag - c.real) ** 2)

    def solution(c):
        result = minimize(fun, np.zeros(2, complex), c)
        return result.x, result.fun

    check_grads(solution, (jnp.array([1 + 2j, -0.5 + 1j]),), order=2)


def test_reverse_mode_passes_through_a_custom_vjp_and_data_with_no_derivative():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (jnp.exp(x), x), lambda x, cotangent: (cotangent * jnp.exp(x),))

    def fun(x, theta, data, index):
        return jnp.sum(exp(x) - (theta[index] + jnp.sqrt(data)) * x)

    def total(theta, x0):
        return jnp.sum(minimize(fun, x0, (theta, np.zeros(3), np.arange(3))).x)

    by_theta, by_start = jax.jit(jax.grad(total, (0, 1)))(THETA, np.zeros(3))
    assert_close(by_theta, 1 / THETA)
    np.testing.assert_array_equal(by_start, 0)


def test_each_leaf_of_a_mixed_tree_keeps_its_type():
    def fun(x, theta):
        return sum(jnp.sum((leaf.astype(float) - k * theta) ** 2) for k, leaf in enumerate(x, 1))

    start = (jnp.zeros(2, jnp.bfloat16), jnp.zeros(2, jnp.float32), jnp.zeros(2))
    _, tangent = jax.jvp(lambda theta: minimize(fun, start, theta).x, (2.0,), (1.0,))
    chex.assert_trees_all_equal_dtypes(tangent, start)
    np.testing.assert_allclose(np.array(tangent, float), [[1, 1], [2, 2], [3, 3]], rtol=0.02)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_derivative_of_a_fit_in_raw_units(mode):
    @jax.jit
    @mode
    def derivative(targets, design):
        start = np.zeros(6, np.float32)
        return jaxcg.minimize(lambda b: jnp.mean((design @ b - targets) ** 2), start).x

    for seed in range(20):
        random = np.random.default_rng(seed)
        design, units = random.normal(size=(30, 6)) + 1, 10.0 ** random.uniform(-7, 7, 6)
        found = derivative(random.normal(size=30).astype("f4"), (design * units).astype("f4"))
        np.testing.assert_allclose(
            units[:, None] * np.array(found), np.linalg.pinv(design), atol=1e-3
        )
