"""Sharee and Khatab's homotopy between Hestenes-Stiefel and conjugate descent."""

import jax.numpy as jnp
from jax import Array

from jaxcg.methods._classical import conjugate_descent, hestenes_stiefel
from jaxcg.methods._method import Method, Products, Restart


def _homotopy(p: Products) -> Array:
    # The printed fraction, divided through by d·g0 so that no product of products can overflow.
    denominator = p.g_y + p.g_g * (p.d_y / p.d_g0)
    theta = jnp.where(denominator == 0, 0, jnp.clip(p.d_g / denominator, 0, 1))
    return (1 - theta) * hestenes_stiefel(p) + theta * conjugate_descent(p)


def hs_cd() -> Method:
    """`β = (1 − θ) β_hs + θ β_cd`, restarted every `n` iterations (Sharee and Khatab).

    `θ = (d·g)(d·g0) / ((g·y)(d·g0) + (g·g)(d·y))`, clipped to [0, 1], and 0 where the denominator
    is. That is θ as printed, although its derivation puts `d` where the secant equation has `s`.
    The paper's proof of descent assumes that Hestenes-Stiefel descends, which it need not; here a
    direction that does not is replaced by `−g`.
    """
    return Method("hs-cd", _homotopy, _restart=Restart(cycles=1))
