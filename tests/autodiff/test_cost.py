"""What derivatives add to a program, read from its text without compiling it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = pytest.mark.quick

THETA = np.array([2.0, 3.0])


def solve(theta, max_iter=100):
    def fun(x, theta):
        return jnp.sum(jnp.tan(x) ** 2 - theta * x)

    return jaxcg.minimize(fun, np.zeros(2), theta, max_iter=max_iter)


def lowered(function):
    return jax.jit(function).lower(THETA).as_text()


@functools.cache
def plain():
    return lowered(solve)


def test_a_solve_that_is_not_differentiated_holds_the_objective_at_most_twice():
    assert 1 <= plain().count(".tan ") <= 2


def test_only_the_derivative_of_x_solves_a_system_for_its_tangent():
    def loops(field):
        def total(theta):
            result = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x) - theta[0] * x), np.zeros(100))
            return jnp.sum(getattr(result, field))

        return lowered(jax.grad(total)).count("stablehlo.while")

    # One loop solves the system, one around it refines the solution, and one corrects its rounding.
    assert loops("x") == loops("fun") + 3


def test_what_reverse_mode_keeps_does_not_grow_with_the_iterations():
    def kept(max_iter):
        pull = jax.eval_shape(lambda t: jax.vjp(lambda t: solve(t, max_iter).x, t)[1], THETA)
        return sum(leaf.size for leaf in jax.tree.leaves(pull))

    assert 0 < kept(10) == kept(100_000) < 100
