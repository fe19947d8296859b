"""A small Hessian, measured and factored in a basis that is fitted to it.

Forming a Hessian loses as many digits as its condition number has. But a product along a soft
direction often loses only half as many, since the terms cancel before the residuals are squared.
So each Hessian is measured in the basis that made the last one the identity. Then float32 resolves
a condition number of 1e13, and the units of the variables drop out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _precision, _xla

MOST_VARIABLES = 64  # With more, conjugate gradients mostly take fewer products than the matrix.
_MOST_FUSED = 12  # Up to this order, a product written as a sum is faster than a library's.


class Basis(NamedTuple):
    """Directions as rows, and the matrix that gives a vector's coordinates along them."""

    rows: Array
    inverse: Array

    @classmethod
    def identity(cls, like: Array) -> "Basis":
        matrix = jnp.diag(jnp.ones_like(like))
        return cls(matrix, matrix)


class Hessian(NamedTuple):
    """A Hessian `H`, as measured along the rows `B` of a basis."""

    basis: Basis
    matrix: Array  # B H Bᵀ.
    diagonal: Array  # That of H itself.


class Factors(NamedTuple):
    """The outcome of factoring `H + diag(shift)`."""

    basis: Basis  # If the sum is positive definite, it is the identity in this basis.
    is_positive: Array
    downward: Array  # If not, a direction along which it curves down,
    curvature: Array  # and its curvature there.


def times(left: Array, right: Array) -> Array:
    """The product of a matrix with a matrix or a vector, at full precision on any device."""
    if len(right) > _MOST_FUSED:
        return _precision.matmul(left, right)
    if right.ndim == 1:
        return jnp.sum(left * right[None], axis=1)
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def measure(product: Callable[[Array], Array], basis: Basis, at_once: bool) -> Hessian:
    """The Hessian from one product for each row, all `at_once` or one after another."""
    products = jax.vmap(product)(basis.rows) if at_once else lax.map(product, basis.rows)
    matrix = times(products, basis.rows.T)
    return Hessian(basis, (matrix + matrix.T) / 2, jnp.sum(basis.inverse * products, axis=0))


def factor(hessian: Hessian, shift: Array) -> Factors:
    """Factor `H + diag(shift)` by Gaussian elimination, which needs no library on any device."""
    basis, index = hessian.basis, jnp.arange(len(shift))
    weighted = basis.rows * jnp.sqrt(shift)[None]

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, rows = carry
        row, direction = (jnp.sum(jnp.where((index == k)[:, None], a, 0), axis=0) for a in carry)
        pivot = jnp.sum(jnp.where(index == k, row, 0))
        multipliers = jnp.where((index > k) & (pivot > 0), row / pivot, 0)[:, None]
        return matrix - multipliers * row[None], rows - multipliers * direction[None]

    shifted = hessian.matrix + times(weighted, weighted.T)
    unroll = _xla.is_for_accelerator() and len(shift) <= _MOST_FUSED
    count = max(len(shift) - 1, 0)
    upper, rows = lax.fori_loop(0, count, eliminate, (shifted, basis.rows), unroll=unroll or 1)
    pivots = jnp.sum(jnp.where(index[:, None] == index[None], upper, 0), axis=1)
    roots = jnp.sqrt(pivots)[:, None]
    inverse = times(jnp.triu(upper) / roots, basis.inverse)

    first_failed = jnp.min(jnp.where(pivots > 0, len(shift), index))
    is_first_failed = index == first_failed
    return Factors(
        Basis(rows / roots, inverse),
        is_positive=first_failed == len(shift),
        downward=jnp.sum(jnp.where(is_first_failed[:, None], rows, 0), axis=0),
        curvature=jnp.sum(jnp.where(is_first_failed, pivots, 0)),
    )
