"""The Hessian of a squared complex modulus at zero, however it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcg._base import _jaxpr

pytestmark = pytest.mark.quick

SQUARES = {
    "power": lambda z: abs(z) ** 2,
    "float power": lambda z: abs(z) ** 2.0,
    "square": lambda z: jnp.square(abs(z)),
    "product": lambda z: (r := abs(z)) * r,
    "jit": jax.jit(lambda z: abs(z) ** 2),
    "checkpoint": jax.checkpoint(lambda z: abs(z) ** 2),
    "loop": lambda z: lax.map(lambda a: abs(a) ** 2, z[None])[0],
    "branch": lambda z: lax.cond(z.real < 9, lambda: abs(z) ** 2, lambda: z.real),
}


def smoothed(function):
    jaxpr = _jaxpr.of(lambda x: function(lax.complex(x[0], x[1])), np.zeros(2))
    return lambda x: _jaxpr.evaluate(_jaxpr.with_smooth_moduli(jaxpr), [x])[0]


@pytest.mark.parametrize("name", SQUARES)
def test_the_hessian_is_twice_the_identity(name):
    hessian = jax.jit(jax.hessian(smoothed(SQUARES[name])))
    np.testing.assert_allclose(hessian(np.zeros(2)), 2 * np.eye(2))


def test_other_uses_of_the_modulus_keep_their_values():
    def mixed(z):
        return abs(z) ** 2 + abs(z) ** 3 + abs(z) ** 1.0 + abs(z) * z.real + abs(z.imag) ** 2

    assert jax.jit(smoothed(mixed))(np.array([3.0, -4.0])) == pytest.approx(25 + 125 + 5 + 15 + 16)
