"""The covariance of a fit's variables, which are one flat vector here."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._autodiff import _dense
from jaxcg._autodiff._dense import HessianNear, matmul
from jaxcg._autodiff._sensitivity import hessian_at
from jaxcg._core._domain import is_held

Function = Callable[[Array], Array]

_SOFT = 1e-3  # A direction with less than this share of the largest curvature may be a symmetry.
_INVOLVED = 0.05  # The share of a variance, from a doubtful direction, that makes it doubtful too.


class Errors(NamedTuple):
    stderr: Array
    covariance: Array
    correlation: Array
    valid: Array


def of_likelihood(
    fun: Function, x: Array, box: tuple[Array, Array], forward: bool, eps: float
) -> Errors:
    """From the inverse Hessian. With `forward`, reverse mode is not used."""
    gradient = jax.jacfwd(fun) if forward else jax.grad(fun)

    def hessian_near(move: Array) -> Function:
        point = x + lax.stop_gradient(jnp.clip(x + move, *box) - x)
        return hessian_at(gradient, point, forward)

    value, grad = fun(x), gradient(x)
    return _errors(hessian_near, grad, is_held(x, *box, grad), 1 + 0 * value, eps)


def of_residuals(
    fun: Function, x: Array, box: tuple[Array, Array], is_weighted: bool, eps: float
) -> Errors:
    """From `JᵀJ`, which is applied as two products and never formed, to keep its digits."""
    try:
        residuals, jacobian = fun(x), jax.jacfwd(fun)(x)
    except TypeError:  # Forward mode cannot pass a `custom_vjp`.
        residuals, jacobian = fun(x), jax.jacrev(fun)(x)
    grad = matmul(residuals, jacobian)
    held = is_held(x, *box, grad)
    jacobian = jnp.where(held[None], 0, jacobian)
    freedom = (residuals.size - jnp.sum(~held)).astype(x.dtype)
    squares = jnp.sum(residuals**2)
    variance = (
        1 + 0 * squares if is_weighted else jnp.where(freedom > 0, squares / freedom, jnp.inf)
    )
    return _errors(
        lambda _: lambda v: matmul(matmul(jacobian, v), jacobian), grad, held, variance, eps
    )


def _errors(
    hessian_near: HessianNear, grad: Array, held: Array, factor: Array, eps: float
) -> Errors:
    """Those of a covariance of `factor H⁻¹`, over the variables that are not held."""

    def reduced(move: Array) -> Function:
        hessian = hessian_near(move)
        return lambda vector: jnp.where(held, 0, hessian(jnp.where(held, 0, vector)))

    def frozen(move: Array) -> Function:
        hessian = reduced(move)
        return lambda vector: lax.stop_gradient(hessian(vector))

    grad = lax.stop_gradient(jnp.where(held, 0, grad))
    spectrum = _dense.measure(frozen, grad, eps, _SOFT)
    scales, basis, curvatures = spectrum.scales, spectrum.basis, spectrum.curvatures
    is_known = spectrum.is_known
    is_kept = is_known & (curvatures > 0)

    # The least that each direction adds to each variance.
    shares = basis**2 / (abs(curvatures) + spectrum.error + spectrum.least)[None]

    def involves(directions: Array) -> Array:
        total = jnp.sum(jnp.where(directions[None], shares, 0), axis=1)
        return total > _INVOLVED * jnp.sum(shares, axis=1)

    is_missing = held | involves(is_known & ~is_kept) | jnp.isnan(jnp.sum(curvatures) + factor)
    is_free = ~is_missing & ((scales == 0) | involves(~is_known) | jnp.isinf(factor))

    # In this basis the Hessian is all but the identity. Its inverse carries the derivatives.
    basis = jnp.where(is_kept[None], basis * lax.rsqrt(curvatures)[None], 0)
    matrix = _dense.project(reduced(jnp.zeros_like(grad)), scales, basis)
    matrix = (matrix + matrix.T) / 2 + jnp.diag((~is_kept).astype(matrix.dtype))
    inverse = matmul(basis, jnp.linalg.solve(matrix, basis.T))
    inverse = (inverse + inverse.T) / 2

    is_finite = ~is_missing & ~is_free
    lengths = jnp.sqrt(jnp.where(is_finite, jnp.diag(inverse), 1))
    stderr = jnp.sqrt(factor) * scales * lengths
    both, is_diagonal = is_finite[:, None] & is_finite[None], jnp.eye(len(grad), dtype=bool)
    correlation = jnp.where(is_diagonal, 1, inverse / lengths[:, None] / lengths[None])
    covariance = jnp.where(both, stderr[:, None] * correlation * stderr[None], jnp.nan)
    return Errors(
        stderr=jnp.where(is_finite, stderr, jnp.where(is_free, jnp.inf, jnp.nan)),
        covariance=jnp.where(is_diagonal & is_free[None], jnp.inf, covariance),
        correlation=jnp.where(both, correlation, jnp.nan),
        valid=jnp.all(held | (is_finite & jnp.isfinite(stderr))),
    )
