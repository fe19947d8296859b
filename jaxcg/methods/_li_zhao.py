"""Li and Zhao (2011), "A hybrid conjugate gradient method for optimization problems"."""

import jax.numpy as jnp
from jax import Array

from jaxcg.methods._classical import polak_ribiere
from jaxcg.methods._method import Method, Products


def _wei_yao_liu(p: Products) -> Array:
    beta = (p.g_g - jnp.sqrt(p.g_g / p.g0_g0) * p.g_g0) / p.g0_g0
    return jnp.maximum(beta, 0)  # Cauchy-Schwarz says so, but rounding may not.


def _hybrid(p: Products) -> Array:
    return jnp.maximum(polak_ribiere(p), _wei_yao_liu(p))


def wyl() -> Method:
    """`β = (g·g − (‖g‖/‖g0‖) g·g0) / g0·g0`, never negative (Wei, Yao and Liu, 2006)."""
    return Method("wyl", _wei_yao_liu)


def prp_wyl() -> Method:
    """`β = max(β_prp, β_wyl)` (Li and Zhao, 2011).

    The paper assumes that every direction descends; here one that does not is replaced by `−g`.
    Its own search is `linesearch.wolfe(c1=0.01, c2=0.1)`.
    """
    return Method("prp-wyl", _hybrid)
