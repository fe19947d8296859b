"""The keyword `jac`, and objectives through which JAX has no reverse mode."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jaxcg

QUICK = {"method": "prp+", "gtol": 1e-9}


def root(x):
    """The square root, by Newton's iteration."""
    return jax.lax.while_loop(lambda r: abs(r * r - x) > 1e-6 * x, lambda r: (r + x / r) / 2, x + 1)


def test_a_while_loop_simply_works():
    result = jaxcg.minimize(lambda x: (root(x) - 2) ** 2, np.float32(1))
    assert result.success and result.x == pytest.approx(4, rel=1e-4)


def test_its_solution_has_derivatives_in_both_modes():
    def solve(target):
        return jaxcg.minimize(lambda x: (root(x) - target) ** 2, 1.0, **QUICK).x

    for derivative in (jax.grad, jax.jacfwd):
        assert derivative(solve)(3.0) == pytest.approx(6, rel=1e-4)


def test_with_many_variables_forward_mode_must_be_asked_for():
    def fun(x):
        return jnp.sum((jax.vmap(root)(jax.nn.softplus(x)) - 2) ** 2)

    with pytest.raises(ValueError, match=r'101 variables.*jac="forward"'):
        jaxcg.minimize(fun, np.ones(101))
    result = jaxcg.minimize(fun, np.ones(101), jac="forward", method="prp+", gtol=1e-5)
    np.testing.assert_allclose(jax.nn.softplus(result.x), 4, rtol=1e-3)


@pytest.mark.parametrize("joint", [False, True])
def test_a_gradient_from_outside_jax_is_counted_truly(joint):
    calls = collections.Counter()

    def on_host(function, like, x):
        def counted(x):
            calls[function] += 1
            return np.float32(function(np.asarray(x)))

        return jax.pure_callback(counted, like, x)

    def value(x):
        return on_host(rosen, x[0], x)

    def gradient(x):
        return on_host(rosen_der, x, x)

    fun, jac = (lambda x: (value(x), gradient(x)), True) if joint else (value, gradient)
    result = jaxcg.minimize(fun, np.zeros(3, np.float32), jac=jac, gtol=1e-3)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    assert (result.nfev, result.njev) == (calls[rosen], calls[rosen_der])
    assert (result.nfev == result.njev) == joint


def complex_tree(p, centre):
    return abs(p["z"] - 1j * centre) ** 2 + jnp.sum((p["w"] - centre**2) ** 2), p["w"][0]


@pytest.mark.parametrize("kind", ["forward", "function", "joint"])
def test_each_kind_agrees_with_jax_grad_on_trees_with_aux_and_in_derivatives(kind):
    joint = jax.value_and_grad(complex_tree, has_aux=True)
    fun, jac = {
        "forward": (complex_tree, "forward"),
        "function": (complex_tree, lambda *inputs: joint(*inputs)[1]),
        "joint": (joint, True),
    }[kind]

    def solve(centre):
        start = {"z": 1 + 0j, "w": np.zeros(2)}
        with jax.numpy_dtype_promotion("standard"):
            result = jaxcg.minimize(fun, start, (centre,), jac=jac, has_aux=True, **QUICK)
        return result.aux, result.x["z"]

    with jax.numpy_dtype_promotion("standard"):
        (aux, z), derivative = jax.value_and_grad(solve, has_aux=True)(3.0)
    np.testing.assert_allclose([aux, z, derivative], [9, 3j, 6], atol=1e-8)


def test_a_solver_and_a_batch_take_it_too():
    def fun(x, centre):
        return jax.lax.stop_gradient((x - centre) ** 2)

    options = {"jac": lambda x, centre: 2 * (x - centre), **QUICK}
    solver = jaxcg.Solver(fun, **options)
    assert solver.step(solver.init(1.0, 2.0), 2.0).x == pytest.approx(2)
    for where in ({}, {"lanes": 2}):
        result = jaxcg.minimize_batch(fun, np.ones(3), np.arange(3.0), **options, **where)
        np.testing.assert_allclose(result.x, np.arange(3), atol=1e-8)


@pytest.mark.parametrize(
    ("jac", "words"),
    [
        ("2-point", "scipy_method"),
        (True, r"must return \(value, gradient\)"),
        (lambda x: x[:1], r"shaped like x0, \(2,\), but is \(1,\)"),
    ],
)
def test_a_mistake_is_named(jac, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(jnp.sum, np.ones(2), jac=jac)
