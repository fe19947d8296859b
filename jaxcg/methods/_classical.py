"""The classical two-term methods, `d₊ = −g + β d`."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _checks
from jaxcg.methods._method import Method, Products


def fletcher_reeves(p: Products) -> Array:
    return p.g_g / p.g0_g0


def polak_ribiere(p: Products) -> Array:
    return p.g_y / p.g0_g0


def polak_ribiere_plus(p: Products) -> Array:
    return jnp.maximum(polak_ribiere(p), 0)


def hestenes_stiefel(p: Products) -> Array:
    return p.g_y / p.d_y


def conjugate_descent(p: Products) -> Array:
    return -p.g_g / p.d_g0


def liu_storey(p: Products) -> Array:
    return -p.g_y / p.d_g0


def dai_yuan(p: Products) -> Array:
    return p.g_g / p.d_y


def _dai_liao(p: Products, t: Array) -> Array:
    return (p.g_y - t * p.g_s) / p.d_y


def fr() -> Method:
    """`β = g·g / g0·g0` (Fletcher and Reeves, 1964)."""
    return Method("fr", fletcher_reeves)


def prp() -> Method:
    """`β = g·y / g0·g0` (Polak and Ribière, 1969; Polyak, 1969)."""
    return Method("prp", polak_ribiere)


def prp_plus() -> Method:
    """`β = max(β_prp, 0)` (Gilbert and Nocedal, 1992), the method of SciPy's CG."""
    return Method("prp+", polak_ribiere_plus)


def hs() -> Method:
    """`β = g·y / d·y` (Hestenes and Stiefel, 1952)."""
    return Method("hs", hestenes_stiefel)


def cd() -> Method:
    """`β = −g·g / d·g0`, conjugate descent (Fletcher, 1987)."""
    return Method("cd", conjugate_descent)


def ls() -> Method:
    """`β = −g·y / d·g0` (Liu and Storey, 1991)."""
    return Method("ls", liu_storey)


def dy() -> Method:
    """`β = g·g / d·y` (Dai and Yuan, 1999)."""
    return Method("dy", dai_yuan)


def dai_liao(t: float = 0.1) -> Method:
    """`β = (g·y − t g·s) / d·y` (Dai and Liao, 2001).

    Args:
        t: The weight of the step. It has the units of a curvature, so its effect depends on the
            scale of the objective. The default is the customary value.
    """
    return Method("dai-liao", _dai_liao, (_checks.not_negative("t", t),))
