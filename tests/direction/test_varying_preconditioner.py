"""A preconditioner that reads `x`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg import Restart, methods
from jaxcg._direction import VaryingPreconditioner
from jaxcg._direction._conjugate_gradient import ConjugateGradient
from jaxcg._direction._lbfgs import Lbfgs
from tests.direction._walk import Walker

RANDOM = np.random.default_rng(0)
ROOT = RANDOM.normal(size=(6, 6))
HESSIAN, START = ROOT @ ROOT.T + np.eye(6), RANDOM.normal(size=6)
VARYING = VaryingPreconditioner(lambda v, x: [jnp.exp(x[0]) * v[0]])
COUNTS = np.logspace(0, 4, 50)


def one_step(rule):
    """The walker after an inexact step, with that step, the new point and the new direction."""
    walker, grad = Walker(rule, START), HESSIAN @ START
    first = walker.turn(START, grad, 0)
    size = -0.8 * (first @ grad) / (first @ HESSIAN @ first)
    x = START + size * first
    return walker, size * first, x, walker.turn(x, HESSIAN @ x, size)


@pytest.mark.parametrize("name", ["hs", "gdshs", "hager-zhang", "dai-kou"])
def test_the_slope_of_a_direction_is_exact(name):
    walker, _, x, direction = one_step(ConjugateGradient(methods.get(name), Restart(), VARYING))
    assert not walker.direction.choice.restarted
    assert walker.direction.slope == pytest.approx(direction @ HESSIAN @ x, rel=1e-12)


def test_a_direction_is_conjugate_to_the_last():
    _, s, _, direction = one_step(ConjugateGradient(methods.get("hs"), Restart(), VARYING))
    assert direction @ HESSIAN @ s == pytest.approx(0, abs=1e-11)


def test_a_formula_sees_the_change_in_gradient_in_the_present_metric():
    rule = ConjugateGradient(methods.get(lambda p: 1e-3 * p.y_y / p.d_y), Restart(), VARYING)
    walker, s, x, _ = one_step(rule)
    y, first = HESSIAN @ s, -np.exp(START) * (HESSIAN @ START)
    assert walker.direction.choice.beta == pytest.approx(1e-3 * y @ (np.exp(x) * y) / (first @ y))


def test_the_pairs_are_put_on_the_present_preconditioner():
    _, s, x, direction = one_step(Lbfgs(3, Restart(), VARYING))
    y, p = HESSIAN @ s, np.diag(np.exp(x))
    v = np.eye(6) - np.outer(y, s) / (s @ y)
    inverse = (s @ y) / (y @ p @ y) * v.T @ p @ v + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(direction, -inverse @ HESSIAN @ x, rtol=1e-10)


def poisson(p, counts=COUNTS):
    return jnp.sum(jnp.exp(p["rate"]) - counts * p["rate"])


def newton(v, p):
    return {"rate": v["rate"] / jnp.exp(p["rate"])}


def test_the_inverse_hessian_at_x_solves_at_once_and_serves_the_derivative():
    def solve(counts):
        start = {"rate": np.log(COUNTS) + np.sin(COUNTS)}
        options = {"method": "dai-kou", "gtol": 1e-7, "preconditioner": newton}
        result = jaxcg.minimize(poisson, start, counts, **options)
        return jnp.sum(result.x["rate"]), result.nit

    derivative, nit = jax.grad(solve, has_aux=True)(COUNTS)
    assert nit < 20
    np.testing.assert_allclose(derivative, 1 / COUNTS, rtol=1e-6)


def test_an_optax_stage_hands_it_the_parameters():
    stage, params = jaxcg.scale_by_cg("hs", preconditioner=newton), {"rate": jnp.log(COUNTS) + 1}
    updates, _ = stage.update(jax.grad(poisson)(params), stage.init(params), params)
    np.testing.assert_allclose(optax.tree.get(updates, "rate"), 1 - 1 / np.e)
