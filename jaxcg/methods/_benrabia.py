"""The three-term methods of Benrabia, Laskri, Guebbai and Al-Baali (2016).

All start from `−D g`, with `D = (I − d yᵀ/d·y)(I − y dᵀ/d·y)`, and write `ζ = d·g / d·y`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxcg._base import _checks
from jaxcg.methods._classical import hestenes_stiefel
from jaxcg.methods._method import Coefficients, Method, Products

# The length of `u` cancels, so `s` is as good as `d`.
_VECTORS = {"g": (1.0, 0.0, 0.0), "d": (0.0, 1.0, 0.0), "s": (0.0, 1.0, 0.0), "y": (0.0, 0.0, 1.0)}


def _symmetric(p: Products) -> Coefficients:
    zeta = p.d_g / p.d_y
    return -1.0, hestenes_stiefel(p) - zeta * p.y_y / p.d_y, zeta


def _memoryless_bfgs(p: Products) -> Coefficients:
    a, b, zeta = _symmetric(p)
    return a, b - p.g_s / p.d_y, zeta


def _generalised(p: Products, sigma: Any, u: Any) -> Coefficients:
    sigma = sigma(p) if callable(sigma) else sigma
    u_g, u_d, u_y = u(p) if callable(u) else u
    weight = sigma * p.g_s / (u_g * p.g_y + u_d * p.d_y + u_y * p.y_y)
    a, b, c = _symmetric(p)
    return a - weight * u_g, b - weight * u_d, c - weight * u_y


def _descent(p: Products, c: Array) -> Coefficients:
    a, b, zeta = _symmetric(p)
    return a, b, (1 - c) * zeta


def shs() -> Method:
    """`d₊ = −D g`, the symmetric Hestenes-Stiefel direction (Benrabia et al., 2016)."""
    return Method("shs", _symmetric)


def memoryless_bfgs() -> Method:
    """`d₊ = −D g − (s·g / s·y) s`: one BFGS update of the identity (Shanno, 1978)."""
    return Method("memoryless-bfgs", _memoryless_bfgs)


def gshs(
    sigma: float | Callable[[Products], Any] = 1.0,
    u: str | Sequence[float] | Callable[[Products], Any] = "y",
) -> Method:
    """`d₊ = −D g − sigma (s·g / y·u) u`, so that `y·d₊ = −sigma s·g` (Benrabia et al., 2016).

    Args:
        sigma: A number, or a function of the `Products`.
        u: "g", "d", "s" or "y"; or `(a, b, c)` for `a g + b d + c y`; or a function of the
            `Products` that returns those three.
    """
    weight = jax.tree_util.Partial(sigma) if callable(sigma) else _checks.number("sigma", sigma)
    vector: Any
    if callable(u):
        vector = jax.tree_util.Partial(u)
    elif isinstance(u, str) and u in _VECTORS:
        vector = _VECTORS[u]
    elif isinstance(u, (tuple, list)) and len(u) == 3:
        vector = tuple(_checks.number("Each entry of u", entry) for entry in u)
        if all(not _checks.is_traced(entry) and entry == 0 for entry in vector):
            raise ValueError("u must not be (0, 0, 0): the method divides by y·u.")
    else:
        raise ValueError(f'u must be "g", "d", "s", "y", three numbers or a function, not {u!r}.')
    return Method("gshs", _generalised, (weight, vector))


def gdshs(c: float = 1.0) -> Method:
    """`d₊ = −D g − c ζ y`: `gshs` with `u = y` and `sigma = c y·y / s·y` (Benrabia et al., 2016).

    The paper claims descent for every `c > 0`. What holds is `g·d₊ <= −c (4 − c)/4 g·g`, so descent
    is certain only for `c < 4`; a direction that does not descend is replaced by `−g`.

    Args:
        c: The weight of `y`. At 1 that term cancels, leaving Dai and Kou's untruncated direction.
    """
    return Method("gdshs", _descent, (_checks.positive("c", c),))
