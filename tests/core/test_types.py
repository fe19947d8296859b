"""Mixed, half and complex types, with `"auto"` and with every named method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.core import zoo

SOLVERS = pytest.mark.parametrize(
    "solve", [jaxcg.minimize, zoo.with_every_method], ids=["auto", "named"]
)


def as_floats(array):
    return np.asarray(array).astype(float)


@SOLVERS
def test_each_leaf_keeps_its_type(solve):
    x0 = {"single": jnp.zeros(3, "float32"), "double": jnp.zeros(2), "half": jnp.zeros((), "f2")}
    data = np.array([0.1, 0.2, 0.3])

    def fun(x):
        single, half = x["single"].astype(float), x["half"].astype(float)
        return jnp.sum((single - data) ** 2) + jnp.sum(jnp.cosh(x["double"] - 1)) + (half - 2) ** 2

    result = solve(fun, x0)
    assert result.success.all() and result.fun.dtype == np.float64
    for name, leaf in x0.items():
        assert result.x[name].dtype == result.jac[name].dtype == leaf.dtype
    assert np.abs(as_floats(result.x["single"]) - data).max() < 1e-6
    assert np.abs(as_floats(result.x["double"]) - 1).max() < 1e-6
    assert np.all(as_floats(result.x["half"]) == 2)


def test_single_precision_variables_with_double_precision_data():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(30, 5)), random.normal(size=30)
    with jax.numpy_dtype_promotion("standard"):
        result = jaxcg.minimize(
            lambda x, a, b: jnp.sum((a @ x - b) ** 2), np.zeros(5, "f4"), (a, b)
        )
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, np.linalg.lstsq(a, b)[0], atol=1e-6)


@SOLVERS
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_solved_to_its_last_digits(solve, dtype):
    target, weights = np.linspace(0.3, 3.1, 6), np.arange(1.0, 7)

    def fun(x):
        return 5 + jnp.sum(jnp.asarray(weights, dtype) * (x - jnp.asarray(target, dtype)) ** 2)

    result = solve(fun, jnp.zeros(6, dtype), history=1)
    assert result.success.all() and result.x.dtype == dtype
    assert result.history.step_size.dtype == np.float32
    assert np.abs(as_floats(result.x) - target).max() <= 3.1 * 2 * float(jnp.finfo(dtype).eps)


@SOLVERS
def test_complex_variables(solve):
    def fun(z):
        return jnp.abs(z[0] - (1 + 2j)) ** 2 + 5 * jnp.abs(z[1] + 3j) ** 2

    result = solve(fun, jnp.zeros(2, jnp.complex64))
    assert result.success.all() and result.x.dtype == np.complex64
    assert np.abs(np.asarray(result.x) - [1 + 2j, -3j]).max() < 1e-5


def test_a_complex_solve_is_like_the_real_one():
    def fun(z):
        return jnp.abs(z[0] ** 2 - (1 + 2j)) ** 2 + 5 * jnp.abs(z[1] - z[0]) ** 2

    def solve(fun, x0, max_iter):
        return jaxcg.minimize(fun, x0, method="gdshs", gtol=1e-9, max_iter=max_iter)

    def paired(x):
        return fun(jax.lax.complex(*x))

    real, direct = solve(paired, [[1, 0], [0, 0]], 0), solve(fun, [1 + 0j, 0j], 0)
    np.testing.assert_allclose(direct.jac, jax.lax.complex(*real.jac))
    real, direct = solve(paired, [[1, 0], [0, 0]], 100), solve(fun, [1 + 0j, 0j], 100)
    assert real.success and direct.success and 2 * direct.nit <= 3 * real.nit
    np.testing.assert_allclose(direct.x, np.sqrt(1 + 2j), atol=1e-8)
