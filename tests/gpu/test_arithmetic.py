"""What a GPU computes differently from a CPU, read from the programs or emulated."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg._base import _precision, _vectors, _xla
from jaxcg._scipy import _host

pytestmark = pytest.mark.quick

MATRIX = np.random.default_rng(0).normal(size=(7, 3)).astype(np.float32)
START = np.zeros(3, np.float32)
PLAIN = {"method": "prp+", "gtol": 1e-4}  # A small program, where any solver will do.


def precisions(function, *args, platform="cuda"):
    """The precision of every product in the lowered program."""
    text = jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if re.search(r"dot_general|\.convolution", line)]
    assert products
    return {"HIGHEST" if "HIGHEST" in p else "HIGH" if "HIGH" in p else "DEFAULT" for p in products}


def with_custom_rules():
    """An objective with products in a nested `jit`, a convolution and both kinds of custom rule."""
    forward, backward = jax.custom_jvp(lambda a, x: a @ x), jax.custom_vjp(lambda a, x: a @ x)
    forward.defjvp(lambda p, t: (p[0] @ p[1], t[0] @ p[1] + p[0] @ t[1]))
    backward.defvjp(lambda a, x: (a @ x, (a, x)), lambda p, c: (jnp.outer(c, p[1]), c @ p[0]))

    def fun(x, a):
        predicted = jax.jit(forward)(a, x) + jnp.convolve(a[:, 0], x, "same")
        predicted += backward(a, x)
        return jnp.sum((predicted - 1) ** 2)

    return fun


def least_squares(x, a):
    return jnp.sum((a @ x - 1) ** 2)


def one(fun, a):
    result = jaxcg.minimize(fun, START, a, gtol=1e-4)
    return result.x.sum() + result.fun


def batch(fun, a):
    return jaxcg.minimize_batch(fun, START, a[None], in_axes=(None, 0), lanes=1, **PLAIN).x.sum()


def step(fun, a):
    solver = jaxcg.Solver(fun, preconditioner=lambda v: (MATRIX.T @ MATRIX) @ v, **PLAIN)
    return solver.step(solver.init(START, a), a).x


@pytest.mark.parametrize("solve", [jax.value_and_grad(one, 1), jax.value_and_grad(batch, 1), step])
def test_every_product_has_the_highest_precision(solve):
    assert precisions(lambda a: solve(with_custom_rules(), a), MATRIX) == {"HIGHEST"}


@pytest.mark.parametrize(("platform", "expected"), [("cpu", "DEFAULT"), ("cuda", "HIGHEST")])
def test_only_a_cpu_gets_large_products_in_their_fast_form(monkeypatch, platform, expected):
    monkeypatch.setattr(_precision, "_HIGHEST_IS_SLOW_ON_CPU", True)

    def fun(x, a):
        in_a_loop = jax.lax.scan(lambda v, _: (jnp.tanh(a.T @ v), None), x, length=2)[0]
        return jax.jit(least_squares)(in_a_loop, a) + jax.checkpoint(least_squares)(x, a)

    def solve(a):
        return jaxcg.minimize(fun, a[0], a, method="lbfgs", memory=40, gtol=1e-4).x

    assert precisions(solve, np.eye(41, dtype=np.float32), platform=platform) == {expected}


def test_the_users_choice_of_precision_stands():
    def solve(fun):
        return precisions(lambda a: jaxcg.minimize(fun, START, a, **PLAIN).x, MATRIX)

    assert solve(lambda x, a: jnp.sum(jnp.matmul(a, x, precision="default") ** 2)) == {"DEFAULT"}
    with jax.default_matmul_precision("high"):
        assert solve(least_squares) == {"HIGH"}


def test_an_optax_stage_leaves_the_loss_alone():
    def update(a):
        loss, optimiser = lambda x: least_squares(x, a), jaxcg.cg("prp+")
        value, grad = jax.value_and_grad(loss)(START)
        state = optimiser.init(START)
        return optimiser.update(grad, state, START, value=value, grad=grad, value_fn=loss)

    assert precisions(update, MATRIX) == {"DEFAULT"}


def test_scipy_method_is_precise_and_keeps_its_own_work_on_the_host(monkeypatch):
    seen, places, iterate_of = set(), set(), _host._iterate_of

    def fun(x):
        seen.add(jax.default_matmul_precision.value)
        return np.sum((x - 1) ** 2), 2 * (x - 1)

    def spy(state):
        places.update(state.nit.devices())
        return iterate_of(state)

    monkeypatch.setattr(_host, "_iterate_of", spy)
    with jax.default_device(jax.devices()[-1]):  # It stands for an accelerator.
        scipy.optimize.minimize(fun, [0.0], jac=True, method=jaxcg.scipy_method, options=PLAIN)
    assert seen == {"highest"}
    assert places == {jax.devices("cpu")[0]}


def test_a_nan_whose_sign_survives_abs_is_not_small(monkeypatch):
    def keeping_the_sign(array):
        return jnp.where(jnp.isnan(array), array, jnp.abs(array))

    monkeypatch.setattr(_xla, "jnp", types.SimpleNamespace(**vars(jnp) | {"abs": keeping_the_sign}))
    gradient = np.array([0, np.copysign(np.nan, -1), 0, 0, 0])
    result = jaxcg.minimize(jnp.sum, np.ones(5), jac=lambda x: gradient, **PLAIN)
    assert result.status == jaxcg.Status.NON_FINITE


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_subnormal_norm_is_zero_on_any_device(dtype):
    tiny = np.finfo(dtype).tiny
    norms = [_vectors.max_norm(dtype, [np.array([0, -a], dtype)]) for a in (tiny / 4, tiny)]
    assert np.array(norms).tolist() == [0, tiny]
