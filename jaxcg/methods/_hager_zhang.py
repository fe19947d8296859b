"""The Hager-Zhang family, and Babaie-Kafaki and Ghanbari's adaptive switch."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _checks
from jaxcg.methods._classical import hestenes_stiefel
from jaxcg.methods._method import Method, Products, Restart

_SEARCH = "hager-zhang"
_RESTART = Restart(cycles=6, quadratic=True)  # Hager and Zhang (2013), Dai and Kou (2013).


def _untruncated(p: Products, theta: Array | float) -> Array:
    return hestenes_stiefel(p) - theta * (p.y_y / p.d_y) * (p.d_g / p.d_y)


def _floor_2013(p: Products, theta: Array) -> Array:
    return jnp.maximum(_untruncated(p, theta), 0.4 * p.d_g0 / p.d_d)


def _floor_2005(p: Products, theta: Array) -> Array:
    d_norm, g0_norm = jnp.sqrt(p.d_d) / p.scale, jnp.sqrt(p.g0_g0) / p.scale
    return jnp.maximum(_untruncated(p, theta), -1 / (d_norm * jnp.minimum(0.01, g0_norm)))


def _dai_kou(p: Products) -> Array:
    return jnp.maximum(_untruncated(p, 1.0), 0.5 * p.d_g / p.d_d)


def _switch(p: Products, theta: Array, tau: Array) -> Array:
    a = (p.d_d / p.d_y) * (p.y_y / p.d_y)  # (s·s)(y·y) / (s·y)², in which the step size cancels.
    return jnp.where(a < tau, _untruncated(p, theta), hestenes_stiefel(p))


def _adaptive(name: str, theta: float, tau: Any) -> Method:
    return Method(name, _switch, (theta, _checks.not_negative("tau", tau)), _SEARCH)


def hager_zhang(theta: float = 2.0, *, floor: int = 2013) -> Method:
    """`β = max(β_hs − theta (y·y / d·y)(d·g / d·y), η)` (Hager and Zhang, 2005 and 2013).

    Whatever the step, `g·d₊ <= −(1 − 1/(4 theta)) g·g`. As in the 2013 paper, it restarts every
    `6n` iterations and when the objective turns quadratic.

    Args:
        theta: The weight of the correction; more than 1/4.
        floor: Which paper's `η`. 2013 is `0.4 d·g0 / d·d`; 2005 is `−1 / (‖d‖ min(0.01, ‖g0‖))`,
            which changes when the objective is rescaled.
    """
    theta = _checks.number("theta", theta, lambda v: 0.25 < v < math.inf, "finite and above 1/4")
    rules = {2005: _floor_2005, 2013: _floor_2013}
    if _checks.size("floor", floor) not in rules:
        raise ValueError(f"floor must be 2005 or 2013, not {floor!r}.")
    return Method("hager-zhang", rules[int(floor)], (theta,), _SEARCH, _RESTART)


def dai_kou() -> Method:
    """Hager-Zhang's β with `theta = 1`, floored at `0.5 d·g / d·d` (Dai and Kou, 2013).

    It restarts every `6n` iterations and when the objective turns quadratic.
    """
    return Method("dai-kou", _dai_kou, (), _SEARCH, _RESTART)


def adaptive_hager_zhang(tau: float = 70.0) -> Method:
    """Hager-Zhang's untruncated β where `a < tau`, else `β_hs` (Babaie-Kafaki and Ghanbari).

    `a = (s·s)(y·y) / (s·y)²` sets the condition number of the Hager-Zhang iteration matrix. A
    Hestenes-Stiefel direction that does not descend is replaced by `−g`.

    Args:
        tau: The threshold; the default is the paper's.
    """
    return _adaptive("adaptive-hager-zhang", 2.0, tau)


def adaptive_dai_kou(tau: float = 140.0) -> Method:
    """Dai-Kou's untruncated β where `a < tau`, else `β_hs`.

    Babaie-Kafaki and Ghanbari propose this method without working it out. The iteration matrix has
    the singular values `½ √a (√(a+3) ± √(a−1))`, so its condition number is about `a` where
    Hager-Zhang's is about `2a`.

    Args:
        tau: The threshold on `a = (s·s)(y·y) / (s·y)²`. The default switches at the same
            condition number as the paper's 70 does for Hager-Zhang.
    """
    return _adaptive("adaptive-dai-kou", 1.0, tau)
